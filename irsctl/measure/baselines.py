"""What people use in place of irsctl: pymanopt's conjugate gradient, and random phases."""

import math
import warnings

import numpy as np

from irsctl.measure.numpy_baseline import Found
from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.reference import surrogate
from irsctl.reference.alternation import served_weights
from irsctl.reference.links import Links, Point, nearest_states, random_reflections
from irsctl.solvers.certificate import evaluate
from irsctl.solvers.solver import Solver

_CG_ITERATIONS = 200  # in each pass


def random_phases(channel: Channel, settings: Settings, draw: int) -> Design:
    """Return a random pattern with the native solver's best beams for it."""
    rng, table = np.random.default_rng([settings.seed, draw]), settings.table
    if table is None:
        return Solver(settings).solve_beams(channel, theta=rng.uniform(0, 2 * np.pi, channel.N))
    return Solver(settings).solve_beams(channel, rng.integers(table.shape[-1], size=channel.N))


def as_design(result: Design | Found, channel: Channel, settings: Settings) -> Design:
    """Return a baseline's beams and pattern with the figures that irsctl gives them."""
    if isinstance(result, Design):
        return result
    scored = evaluate(channel, None, settings, W=result.W, reflection=result.reflection)
    return Design(
        W=result.W,
        Q=None,
        theta=np.angle(result.reflection) % (2 * np.pi),
        reflection=result.reflection,
        states=None,
        rates=scored.rates,
        secrecy_rates=scored.secrecy_rates,
        ssr=scored.ssr,
        power_w=scored.power_w,
        status="ok",
        iterations=0,
        solve_us=0.0,
    )


def conjugate_gradient(channel: Channel, settings: Settings) -> Found:
    """Maximise the nominal objective on pymanopt, with Algorithm 1's start, passes and rounding."""
    links, table = Links(channel, settings), settings.table
    point = _two_passes(links, random_reflections(channel.N, settings.seed), move_phases=True)
    if table is not None:
        point = _two_passes(links, reflection_of(table, nearest_states(table, point.x)), move_phases=False)
    rates = np.maximum(links.margins(point), 0) / math.log(2)
    return Found(math.sqrt(settings.power_w) * point.W, point.x, rates)


def value_and_gradient(
    links: Links, point: Point, penalties: tuple[float, float], serve_all: bool = False
) -> tuple[float, ComplexArray, ComplexArray]:
    """Return the served streams' sum in nats, and its gradients in W and x (∂/∂Re + j ∂/∂Im)."""
    H = links.rows(point.x)
    Y = H @ point.W
    margins = surrogate.margins(Y, penalties)
    weights = links.weights if serve_all else served_weights(links.weights, margins)
    L, C = surrogate.coefficients(Y, weights, penalties)
    slope = 2 * (L - C * Y)  # the surrogate touches the objective, so they share a gradient
    A = links.through_elements(point.W)[0].reshape(Y.size, -1)
    return float(weights @ margins), H.conj().T @ slope, A.conj().T @ slope.ravel()


def _two_passes(links: Links, x: ComplexArray, move_phases: bool) -> Point:
    point = links.first_point(x)
    if point.W.any():
        point = _one_pass(links, point, (0.0, 0.0), move_phases, serve_all=True)
        point = _one_pass(links, point, links.penalties, move_phases, serve_all=False)
    return links.silenced(point)[0]


def _one_pass(
    links: Links, start: Point, penalties: tuple[float, float], move_phases: bool, serve_all: bool
) -> Point:
    import pymanopt

    # pymanopt's sphere is real, so it holds each complex beam weight as a pair.
    beams = np.ascontiguousarray(start.W).view(np.float64)
    manifold = pymanopt.manifolds.Product(
        [pymanopt.manifolds.Sphere(*beams.shape), pymanopt.manifolds.ComplexCircle(len(start.x))]
    )

    def as_point(pairs: ComplexArray, x: ComplexArray) -> Point:
        return Point(np.ascontiguousarray(pairs).view(np.complex128), x)

    def cost(pairs: ComplexArray, x: ComplexArray) -> float:
        margins = surrogate.margins(links.rows(x) @ as_point(pairs, x).W, penalties)
        return -float(margins @ (links.weights if serve_all else served_weights(links.weights, margins)))

    def gradient(pairs: ComplexArray, x: ComplexArray) -> list[object]:
        _, in_beams, in_phases = value_and_gradient(links, as_point(pairs, x), penalties, serve_all)
        return [-np.ascontiguousarray(in_beams).view(np.float64), -in_phases * move_phases]

    on_manifold = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(manifold, on_manifold(cost), euclidean_gradient=on_manifold(gradient))
    optimiser = pymanopt.optimizers.ConjugateGradient(max_iterations=_CG_ITERATIONS, verbosity=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # its β is 0/0 once the line search stalls
        result = optimiser.run(problem, initial_point=[beams / np.linalg.norm(beams), start.x])
    found = as_point(*result.point)
    return found if np.isfinite(found.W).all() and np.isfinite(found.x).all() else start
