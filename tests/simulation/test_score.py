"""The scorer, against one antenna and one user, whose rates can be written down."""

import numpy as np
import pytest

from irsctl import Channel, Settings
from irsctl.simulation.score import Scorer
from irsctl.wire.messages import Decision, Hold

SETTINGS = Settings(bits=1, power_dbm=30, noise_dbm=30, blocklength=np.inf)
CHANNEL = Channel(G=[[1], [1]], users=[[2, 1]], eve=[1, -1])
ALIGNED, OPPOSED = bytes([0, 0]), bytes([0, 1])
BEST = np.log2(10)  # the user hears 3 and Eve 0; under OPPOSED the user hears 1 and Eve 2
SECOND = 10**9


def decision(ssr=BEST, seq=0, mode="perfect", **more):
    W = np.ones(1, "<c8").tobytes()
    return Decision(1, seq, "ok", 1, 2, 1, W, ALIGNED, [ssr], [ssr], ssr, 1.0, mode, False, **more)


def score(*events, settings=SETTINGS):
    """Return the report for events that last one second each."""
    scorer = Scorer(settings)
    for second, event in enumerate([CHANNEL, ALIGNED, *events, None]):
        scorer.add(second * SECOND, event)
    return scorer.report()


def test_time_before_the_first_decision_is_not_scored():
    report = score(Hold(1, "stale"), decision())
    assert (report["seconds"], report["time_shares"]["promise_kept"]) == (1, 1)
    assert report["delivered_ssr"] == pytest.approx(BEST)


def test_a_hold_delivers_nothing():
    report = score(decision(), Hold(1, "board-lost"), Hold(1, "board-lost"), decision(seq=1))
    assert report["delivered_ssr"] == pytest.approx(BEST / 2)
    assert report["time_shares"]["hold"] == 0.5


def test_soundings_count_only_overall():
    report = score(decision(), Hold(1, "probing"))
    assert report["delivered_ssr"] == pytest.approx(BEST)
    assert report["delivered_ssr_overall"] == pytest.approx(BEST / 2)
    assert (report["secure_goodput"], report["secure_goodput_overall"]) == pytest.approx((BEST, BEST / 2))


def test_beams_are_scored_under_the_pattern_that_is_latched():
    report = score(decision(), OPPOSED)
    assert report["delivered_ssr"] == pytest.approx(BEST / 2)
    assert report["delivered_rate"] == pytest.approx((BEST + 1) / 2)
    assert report["promised_ssr"] == pytest.approx(BEST)
    assert report["time_shares"]["wrong_pattern"] == report["time_shares"]["promise_kept"] == 0.5


def test_beams_are_scored_on_the_channel_of_the_moment():
    moved = Channel(G=[[1], [1]], users=[[2, 1]], eve=[1, 0])
    report = score(decision(), moved, decision(), decision(BEST - 1, seq=1))
    assert report["delivered_ssr"] == pytest.approx(BEST - 0.75)
    assert (report["checked_decisions"], report["broken_promises"]) == (2, 1)


def test_the_score_is_the_truth_and_not_the_promise_or_the_worst_case():
    report = score(decision(9.0), settings=SETTINGS.replace(mode="robust", delta=0.5))
    assert report["delivered_ssr"] == pytest.approx(BEST)
    assert report["broken_promises"] == 1


def test_goodput_is_the_promise_while_it_holds_and_otherwise_nothing():
    modest, eve_hears = decision(2.0, mode="outage"), Channel(G=[[1], [1]], users=[[2, 1]], eve=[1, 0])
    report = score(modest, eve_hears, CHANNEL, Hold(1, "switching"), decision(2.0, seq=1), OPPOSED)
    # Eve's one bit leaves a true secrecy rate above 2, but nothing was spent to confuse her.
    assert (report["broken_promises"], report["broken_share"]) == (0, 1 / 4)
    assert report["secure_goodput"] == pytest.approx(2.0 * 3 / 6)


def test_wrong_beams_deliver_no_goodput_even_if_they_happen_to_work():
    report = score(decision(), bytes([1, 1]))
    assert report["delivered_ssr"] == pytest.approx(BEST)
    assert report["secure_goodput"] == pytest.approx(BEST / 2)


def test_a_decision_that_is_sent_again_is_one_promise():
    assert score(decision(sent_ns=1), decision(sent_ns=2))["checked_decisions"] == 1


def test_artificial_noise_counts():
    report = score(decision(mode="unknown-eve", Q_bytes=np.ones(1, "<c8").tobytes()))
    assert report["delivered_rate"] == pytest.approx(np.log2(1.9))


def test_the_baseline_is_the_mean_over_random_patterns():
    assert score(*[decision()] * 300)["random_ssr"] == pytest.approx(BEST / 2, rel=0.2)
    assert 0 < score(decision())["random_ssr"] < 0.9 * BEST  # one long span has many draws too
