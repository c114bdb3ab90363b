"""δ is learnt from how each promise fares on the next estimate."""

import itertools

import numpy as np
import pytest

from irsctl import Channel, Scenario, Settings
from irsctl.model.outcome import Outcome
from irsctl.simulation.delivery import deliver
from irsctl.simulation.scenario import with_noise
from irsctl.solvers.learner import DeltaLearner
from irsctl.solvers.native import make_engine

OUTAGE = Settings(mode="outage", bits=2)


def watching(channel, settings=OUTAGE):
    engine = make_engine(settings, channel)
    engine.watch_promises()
    return engine


@pytest.mark.parametrize("sizes", [{}, {"direct": True}, {"M": 1, "K": 1}, {"E": 2, "F": 2}], ids=str)
def test_an_outcome_gives_the_error_and_the_broken_promises(sizes):
    channel, rng = (
        Scenario(**{"M": 4, "N": 16, "K": 2} | sizes, model="rician").draw(1),
        np.random.default_rng(0),
    )
    chosen = OUTAGE.replace(delta=0.03, eve_delta=0.06, outage=0.1)
    engine, outcomes, disputed = watching(channel, chosen), [], 0
    for _ in range(150):
        design, following = engine.solve(channel), with_noise(channel, 0.04, 0.08, rng)
        engine.solve(following)
        outcomes.append(outcome := engine.take_outcome())
        judged = deliver(following, design, design.reflection, chosen)
        assert outcome.promises == judged.promised.sum()
        disputed += outcome.broken != judged.broken.sum()
    assert disputed <= 1  # the judge has a tolerance
    assert sum(o.broken for o in outcomes) > 10
    errors, samples = (np.array([getattr(o, name) for o in outcomes]) for name in ("errors", "samples"))
    np.testing.assert_allclose(
        np.sqrt(np.average(errors**2, axis=0, weights=samples)), [0.04, 0.08], rtol=0.15
    )


def test_what_is_repeated_or_only_turned_is_no_evidence():
    channel, rng = Scenario(model="rician").draw(0), np.random.default_rng(0)
    engine = watching(channel)
    for same in (channel, channel, Channel(**channel.arrays() | {"users": 1j * channel.users})):
        engine.solve(same)
        assert engine.take_outcome() is None
    fresh_users = Channel(**with_noise(channel, 0.1, 0.1, rng).arrays() | {"eve": channel.eve})
    states = engine.solve(fresh_users).states
    engine.solve(fresh_users, states.tobytes())
    users, eve = engine.take_outcome().samples
    assert users > 0 == eve
    assert engine.take_outcome() is None


def test_the_error_is_still_measured_while_nothing_is_promised():
    channel, rng = Scenario(M=2, N=8, K=2).draw(0), np.random.default_rng(0)
    chosen = OUTAGE.replace(delta=1.0, outage=1e-6)
    engine, learner = watching(channel, chosen), DeltaLearner(chosen)
    assert engine.solve(channel).ssr == 0
    for _ in range(20):
        design = engine.solve(with_noise(channel, 0.01, 0.01, rng))
        if learner.update(engine.take_outcome()):
            engine.set_deltas(*learner.deltas)
    assert design.ssr > 0


def closed_loop(scenario, chosen, learner, count):
    """Yield each design's fate on the next true channel, with 10% noise on the estimates."""
    rng, truths = np.random.default_rng(0), scenario.drift(3, 0.998)
    engine = watching(scenario.draw(0), chosen)
    for truth, following in itertools.islice(itertools.pairwise(truths), count):
        design, outcome = engine.solve(with_noise(truth, 0.1, 0.1, rng)), engine.take_outcome()
        if learner and outcome and learner.update(outcome):
            engine.set_deltas(*learner.deltas)
        yield deliver(following, design, design.reflection, chosen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes", [{"M": 6, "K": 3}, {"M": 1, "K": 1}, {"M": 4, "K": 2, "E": 2, "F": 2}], ids=str
)
def test_promises_hold_on_the_true_channel_at_nearly_the_best_goodput(sizes):
    scenario, learner = Scenario(N=16, model="rician", **sizes), DeltaLearner(OUTAGE)
    learnt = list(closed_loop(scenario, OUTAGE, learner, 700))[350:]
    known = list(closed_loop(scenario, OUTAGE.replace(delta=0.118), None, 700))[350:]
    assert not learner.learning
    assert sum(each.broken.sum() for each in learnt) <= 0.01 * sum(each.promised.sum() for each in learnt)
    assert sum(each.goodput for each in learnt) > 0.85 * sum(each.goodput for each in known)


class World:
    """Four streams, each of which breaks on a side when an error is far enough beyond that side's δ."""

    def __init__(self):
        self.learner, self.rng = DeltaLearner(OUTAGE), np.random.default_rng(0)

    def run(self, count, errors, samples=(12, 4), stretch=1.0):
        """Return the share of promises broken. `stretch` makes breaks likelier than the errors suggest."""
        total = 0
        for _ in range(count):
            measured = [
                e * np.sqrt(self.rng.gamma(n) / n) if n else 0 for e, n in zip(errors, samples, strict=True)
            ]
            limits = -np.log(0.005) * (np.array(self.learner.deltas) / errors / stretch) ** 2
            broken = (self.rng.exponential(size=(4, 2)) > limits) & (np.array(samples) > 0)
            total += broken.any(1).sum()
            self.learner.update(
                Outcome(4, broken.any(1).sum(), tuple(broken.sum(0)), tuple(measured), samples)
            )
        return total / (4 * count)


def test_it_follows_steps_both_ways_and_says_when_it_is_learning():
    world = World()
    assert world.learner.learning
    assert world.learner.broken_share is None
    for errors in [(0.05, 0.1), (0.3, 0.1), (0.3, 0.01), (0.02, 0.04)]:
        world.run(40, errors)
        assert world.learner.learning
        world.run(200, errors)
        assert not world.learner.learning
        assert world.learner.deltas == pytest.approx(errors, rel=0.15)
        assert world.run(1000, errors) < 0.012
        assert world.learner.broken_share < 0.015
    assert world.learner.promises == 4 * 4 * 1240


@pytest.mark.parametrize("stretch", [0.95, 1.6])
@pytest.mark.slow
def test_broken_promises_have_the_last_word(stretch):
    world = World()
    world.run(2000, (0.1, 0.1), stretch=stretch)
    assert 0.006 < world.run(3000, (0.1, 0.1), stretch=stretch) < 0.01


def test_it_is_not_trusted_while_too_many_promises_break():
    world = World()
    world.run(600, (0.01, 0.01), stretch=20)
    assert world.learner.learning
    assert world.learner.broken_share > 0.5


def test_one_gap_moves_it_little():
    world = World()
    world.run(300, (0.05, 0.05))
    before = world.learner.deltas
    world.run(1, (1.4, 1.4))
    assert world.learner.deltas == pytest.approx(before, rel=0.08)
    assert not world.learner.learning


def test_a_side_that_never_changes_keeps_its_delta():
    world = World()
    world.run(300, (0.1, 0.1), samples=(12, 0))
    assert world.learner.deltas == (pytest.approx(0.1, rel=0.15), OUTAGE.delta)
    assert world.learner.learning
