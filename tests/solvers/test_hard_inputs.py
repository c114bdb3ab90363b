"""Degenerate channels give a finite, valid and truly scored design, or a clear error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsctl import Channel, InputError, Settings, Solver, evaluate, solve
from irsctl.model.settings import MODES
from irsctl.simulation.scenario import as_cascaded
from tests.solvers.formulas import UNIT, assert_valid, gaussian, random_channel, score

TROUBLES = {
    "none": lambda a: {},
    "zero channel": lambda a: {name: 0 * array for name, array in a.items()},
    "zero Eve": lambda a: {"eve": 0 * a["eve"]},
    "Eve is a user": lambda a: {"eve": a["users"][0]},
    "identical users": lambda a: {"users": a["users"][[0, *range(len(a["users"]) - 1)]]},
    "rank-one G": lambda a: {"G": np.outer(a["G"][:, 0], a["G"][0])},
    "dead elements": lambda a: {"G": a["G"] * (np.arange(len(a["G"])) % 2)[:, None]},
    "users 100 dB apart": lambda a: {"users": a["users"] * np.geomspace(1, 1e-5, len(a["users"]))[:, None]},
    "Eve 100 dB up": lambda a: {"eve": a["eve"] * 1e5},
}


def troubled(trouble, *shape):
    arrays = random_channel(*shape).arrays()
    return Channel(**arrays | TROUBLES[trouble](arrays))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("trouble", TROUBLES)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    M=st.integers(1, 9),
    N=st.integers(1, 24),
    K=st.integers(1, 9),
    snr_db=st.integers(-40, 80),
    bits=st.sampled_from([None, 1, 2, 6]),
    blocklength=st.sampled_from([100, np.inf]),
)
@pytest.mark.slow
def test_hard_inputs(mode, trouble, seed, M, N, K, snr_db, bits, blocklength):
    chosen = Settings(mode=mode, bits=bits, blocklength=blocklength, **UNIT)
    solver, channel = Solver(chosen), troubled(trouble, seed, M, N, K, snr_db)
    for step in range(4):
        channel = Channel(
            **channel.arrays() | {"G": channel.G * (1 + 0.03 * gaussian(np.random.default_rng(step), N, 1))}
        )
        given_as = as_cascaded(channel) if seed % 3 == 0 else channel
        design = solver.solve(given_as)
        if step == 3:
            design = solver.solve_beams(given_as, design.states, theta=None if bits else design.theta)
        assert_valid(design, channel, chosen)
        reported = np.array([design.rates, design.secrecy_rates])
        nominal = np.array(score(channel, design, xi=chosen.dispersion_penalties[0]))
        if mode in ("perfect", "sum-rate"):
            np.testing.assert_allclose(reported, nominal, atol=1e-5)
            continue
        assert (reported <= nominal + 1e-5).all()
        if mode == "outage":
            assert evaluate(given_as, design, chosen).ssr == pytest.approx(design.ssr, abs=0.02)
            continue
        if design.rates.any():
            k = design.rates.argmax()
            attained = score(
                evaluate(given_as, design, chosen).worst_channel(k), design, xi=chosen.dispersion_penalties[0]
            )
            assert (reported[:, k] <= np.array(attained)[:, k] + 1e-5).all()
        assert mode == "robust" or (design.rates[design.rates > 0] >= 0.5).all()


@pytest.mark.parametrize("trouble", sorted(TROUBLES.keys() - {"zero channel"}))
@pytest.mark.parametrize("snr_db", [20, 80])
def test_trouble_costs_no_more_than_it_must(trouble, snr_db):
    """One user can always be served with Eve nulled, which is worth about the SNR."""
    design = solve(troubled(trouble, 1, 4, 16, 3, snr_db), **UNIT)
    assert design.ssr > np.log2(10 ** (snr_db / 10)) - (6 if trouble == "users 100 dB apart" else 1)


def test_nothing_to_offer_is_a_status():
    for trouble, K in (("zero channel", 2), ("Eve is a user", 1)):
        design = solve(troubled(trouble, 0, 4, 8, K), **UNIT)
        assert (design.status, design.ssr, design.power_w) == ("no-secrecy", 0, 0)


def test_gains_that_would_overflow_are_refused():
    with pytest.raises(InputError, match="users is absurdly large"):
        solve(Channel(G=[[1]], users=[[1e200]], eve=[1]))


def test_all_64_users_can_be_served_at_once():
    channel = random_channel(0, 80, 100, 64, snr_db=25)
    design = solve(channel, mode="sum-rate", bits=2, **UNIT)
    assert design.rates.min() > 0
    np.testing.assert_allclose(design.rates, score(channel, design)[0], atol=1e-9)


@pytest.mark.parametrize(("M", "N", "K"), [(256, 4, 2), (2, 16_384, 1), (8, 16, 64)])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_each_size_at_its_limit(M, N, K, mode):
    channel, chosen = random_channel(0, M, N, K), Settings(mode=mode, bits=2, **UNIT)
    design = solve(channel, chosen)
    assert_valid(design, channel, chosen)
    assert design.rates.sum() > 0
