"""The calls to cvxpy and Clarabel, and the constraints that Algorithms 2 to 4 share."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.errors import printable
from irsctl.reference.links import TOLERANCE

Expression = Any  # a cvxpy expression, or an array where that part is held fixed
Constraints = list[Any]

# The penalty's first and greatest values are the paper's. It gives neither its growth nor the count of steps.
FIRST_PENALTY, GREATEST_PENALTY, PENALTY_GROWTH = 10.0, 30.0, 3.0
MOST_PENALTY_STEPS = 2

# Clarabel cannot take the LMIs to its default of 1e-8, and spends a long time trying.
LMI_ACCURACY: dict[str, Any] = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-6)


class _BeamProblem:
    """Algorithm 1's beam step, with real parts stacked on imaginary ones.

    With parameters, cvxpy compiles it once for a run. Building it at each step takes ten times as long.
    """

    def __init__(self, receivers: int, antennas: int, users: int) -> None:
        self.H = cp.Parameter((2 * receivers, 2 * antennas))
        self.L, self.root_C = cp.Parameter((2 * receivers, users)), cp.Parameter((2 * receivers, users))
        self.W, Y = cp.Variable((2 * antennas, users)), cp.Variable((2 * receivers, users))
        gain = 2 * cp.sum(cp.multiply(self.L, Y)) - cp.sum_squares(cp.multiply(self.root_C, Y))
        self.problem = cp.Problem(cp.Maximize(gain), [self.H @ self.W == Y, cp.sum_squares(self.W) <= 1])


class Convex:
    """Solves the convex steps of one run, and remembers which of them failed."""

    def __init__(self) -> None:
        self.answered = 0
        self.failures: list[str] = []
        self._beams: _BeamProblem | None = None

    def solve(self, step: str, problem: Any, may_be_infeasible: bool = False, **options: float) -> bool:
        """Return whether the variables now hold a solution. Callers score it, so a rough one will do."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver=cp.CLARABEL, max_threads=1, **options)
            outcome = str(problem.status)
        except (cp.SolverError, ValueError, ArithmeticError) as error:
            outcome = printable(str(error).split(". ")[0], 80)
        solved = outcome in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        if solved or (may_be_infeasible and outcome in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)):
            self.answered += 1
        else:
            self.failures.append(f"the {step} ({outcome})")
        return solved

    def beam_step(self, H: ComplexArray, L: ComplexArray, C: RealArray) -> ComplexArray | None:
        """Algorithm 1's beam step: maximise the surrogate within the power budget."""
        if self._beams is None:
            self._beams = _BeamProblem(len(H), H.shape[1], L.shape[1])
        beams = self._beams
        beams.H.value = np.block([[H.real, -H.imag], [H.imag, H.real]])
        beams.L.value = np.vstack([L.real, L.imag])
        beams.root_C.value = np.sqrt(np.vstack([C, C]))
        if not self.solve("beam step", beams.problem):
            return None
        real, imaginary = np.split(beams.W.value, 2)
        return within_budget(real + 1j * imaginary)

    def penalised_phases(
        self, start: ComplexArray, model: Callable[[Expression], tuple[Expression, Constraints]]
    ) -> ComplexArray | None:
        """Algorithm 2: maximise `model` over unit reflections, by the penalty convex-concave procedure."""
        x = cp.Variable(len(start), complex=True)
        outside, inside = cp.Variable(len(start), nonneg=True), cp.Variable(len(start), nonneg=True)
        gain, constraints = model(x)
        violation = cp.sum(outside + inside)
        real, imaginary = cp.Parameter(len(start)), cp.Parameter(len(start))
        penalty = cp.Parameter(nonneg=True, value=FIRST_PENALTY)
        unit = [
            cp.square(cp.real(x)) + cp.square(cp.imag(x)) <= 1 + outside,
            2 * (cp.multiply(real, cp.real(x)) + cp.multiply(imaginary, cp.imag(x))) - 1 >= 1 - inside,
        ]
        problem = cp.Problem(cp.Maximize(gain - penalty * violation), constraints + unit)
        current = start
        for _ in range(MOST_PENALTY_STEPS):
            real.value, imaginary.value = current.real, current.imag
            if not self.solve("phase step", problem, **LMI_ACCURACY):
                return None
            previous, current = current, np.exp(1j * np.angle(x.value))
            if np.abs(current - previous).sum() <= TOLERANCE and violation.value <= TOLERANCE:
                break
            penalty.value = min(PENALTY_GROWTH * penalty.value, GREATEST_PENALTY)
        return current


def within_budget(W: ComplexArray) -> ComplexArray:
    """Take back what the solver's tolerance lets it overspend."""
    return np.asarray(W / max(1.0, float(np.linalg.norm(W))))


def heard_through(A: ComplexArray, direct: ComplexArray, x: Expression) -> Expression:
    """Return Y as an affine function of the reflections, from `Links.through_elements`."""
    return cp.reshape(A.reshape(direct.size, -1) @ x, direct.shape, order="C") + direct


def least_signal(y: Expression, error: Expression, phase: complex) -> Expression:
    """Return a concave bound from below on |y + z·error| for ‖z‖ ≤ 1, tight where y has this phase."""
    return cp.real(y * np.conj(phase)) - cp.norm(error)


def interference_at_most(y: Expression, error: Expression | None, root: Expression) -> Constraints:
    """Say that 1 + ‖y + z·error‖² ≤ root² for every ‖z‖ ≤ 1, exactly, by the S-procedure."""
    if error is None:
        return [cp.norm(cp.hstack([np.ones(1), y])) <= root]
    if isinstance(error, np.ndarray):
        # A fixed error is diagonal in its own basis, which makes the LMI small and sparse.
        _, reach, basis = np.linalg.svd(error)
        y, error = y @ basis.conj().T, np.eye(len(reach), len(basis)) * reach[:, None]
    size, beams = error.shape
    interference, multiplier = cp.Variable(), cp.Variable()
    heard = cp.vstack([cp.reshape(y, (1, beams), order="C"), error])
    slack = cp.diag(cp.hstack([interference - multiplier, multiplier * np.ones(size)]))
    matrix = cp.bmat([[slack, heard], [heard.H, interference * np.eye(beams)]])
    return [matrix >> 0, cp.norm(cp.hstack([1, interference])) <= root]


def interference_at_least(
    y: Expression, error: Expression | None, y_now: ComplexArray, error_now: ComplexArray, floor: Expression
) -> Constraints:
    """Say that 1 + ‖y + z·error‖² ≥ floor for every ‖z‖ ≤ 1: the paper's Lemma 1, then the S-procedure."""
    if error is None:
        return [floor <= 1 + 2 * cp.real(y_now.conj() @ y) - np.vdot(y_now, y_now).real]
    if isinstance(error, np.ndarray):
        # A fixed error has the same reach in no more rows than there are beams.
        error = error_now = np.asarray(np.linalg.qr(error, mode="r"))
    now = np.vstack([y_now, error_now])
    cross = cp.vstack([cp.reshape(y, (1, len(y_now)), order="C"), error]) @ now.conj().T
    multiplier = cp.Variable(nonneg=True)
    slack = cp.diag(cp.hstack([1 - floor - multiplier, multiplier * np.ones(len(error_now))]))
    return [(cross + cross.H - now @ now.conj().T + slack) / (1 + np.vdot(now, now).real) >> 0]
