"""Algorithm 1: alternate a beam step and a phase step on the surrogate of the sum secrecy rate."""

from collections.abc import Callable, Generator, Iterator

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.reference import surrogate
from irsctl.reference.links import Links, Point, settled

# (H, L, C) -> W, or None if the solver failed.
BeamStep = Callable[[ComplexArray, ComplexArray, RealArray], ComplexArray | None]

MOST_ITERATIONS = 500


def algorithm_1(links: Links, x: ComplexArray, beam_step: BeamStep, move_phases: bool) -> Iterator[Point]:
    """Yield the start and every iterate: a long-blocklength pass, and then the finite one from its result."""
    point = links.first_point(x)
    yield point
    point = yield from ascend(links, point, (0.0, 0.0), beam_step, move_phases, serve_all=True)
    while True:
        point = yield from ascend(links, point, links.penalties, beam_step, move_phases)
        # A stream without secrecy must end with no power, and the others can then use its share.
        useless = links.weights * surrogate.margins(links.rows(point.x) @ point.W, links.penalties) <= 0
        if useless.all() or not point.W[:, useless].any():
            return
        point = Point(point.W * ~useless, point.x)


def served_weights(weights: RealArray, margins: RealArray) -> RealArray:
    """Return the weights of the streams that have secrecy. Where none has, keep the one that is nearest."""
    served = (margins > 0) & (weights > 0)
    served[np.argmax(np.where(weights > 0, margins, -np.inf))] = True
    return weights * served


def ascend(
    links: Links,
    point: Point,
    penalties: tuple[float, float],
    beam_step: BeamStep,
    move_phases: bool,
    serve_all: bool = False,
) -> Generator[Point, None, Point]:
    """Yield the iterates of one pass, along which the served streams' sum never falls. Return the last."""
    H = links.rows(point.x)
    margins = surrogate.margins(H @ point.W, penalties)
    for _ in range(MOST_ITERATIONS):
        weights = links.weights if serve_all else served_weights(links.weights, margins)
        weights = weights / weights.max()
        before = float(weights @ margins)
        W = beam_step(H, *surrogate.coefficients(H @ point.W, weights, penalties))
        if W is None:
            break
        W, x = W * point.W.any(axis=0), point.x  # a solver leaves dust in a silent stream
        if move_phases:
            Y = H @ W
            A = links.through_elements(W)[0].reshape(Y.size, -1)
            x = surrogate.phase_step(A, x, Y, *surrogate.coefficients(Y, weights, penalties))
            H = links.rows(x)
        margins = surrogate.margins(H @ W, penalties)
        fell = weights @ margins < before  # near an exact null, the convex solver's error can exceed the gain
        point = point if fell else Point(W, x)
        yield point
        if fell or settled(before, float(weights @ margins)):
            break
    return point
