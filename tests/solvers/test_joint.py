"""Subcarriers, several Eves and fairness, against plain NumPy and exhaustive search."""

import itertools

import numpy as np
import pytest

from irsctl import Channel, InputError, Settings, Solver, solve
from irsctl.model.surface import varactor_states
from irsctl.solvers.native import make_engine
from tests.solvers.formulas import UNIT, XI, gaussian, random_channel


def wide_channel(seed, M, N, K, E, F=None, snr_db=15, direct=False, cascaded=False, eve_db=-6):
    rng, count = np.random.default_rng(seed), F or 1
    gain, eve_gain = 10 ** (snr_db / 20), 10 ** ((snr_db + eve_db) / 20)

    def links(*shape):  # alike from one subcarrier to the next, as a real channel's are
        return 0.9 * gaussian(rng, 1, *shape) + 0.44 * gaussian(rng, count, *shape)

    arrays = {"G": links(N, M), "users": gain * links(K, N) / N**0.5, "eves": eve_gain * links(E, N) / N**0.5}
    if cascaded:
        G = arrays.pop("G")
        arrays = {f"cascaded_{name}": u[..., None] * G[:, None] for name, u in arrays.items()}
    if direct:
        arrays |= {"direct_users": gain * links(K, M), "direct_eves": eve_gain * links(E, M)}
    if F is None:
        return Channel(**{name: array[0] for name, array in arrays.items()})
    return Channel(**arrays, frequencies=5e9 + 1e6 * np.arange(F))


def rows_of(channel, x):
    """F×(K+E)×M."""
    a, rows = channel.full_links(), []
    for who in ("users", "eves"):
        paths = a[who][..., None] * a["G"][:, None] if "G" in a else a[f"cascaded_{who}"]
        rows.append(np.einsum("n,finm->fim", x, paths) + a.get(f"direct_{who}", 0))
    return np.concatenate(rows, axis=1)


def packet_nats(sinr, xi):
    return np.log1p(sinr).mean(-1) + xi * np.sqrt((2 * sinr / (1 + sinr)).mean(-1))


def rates_of(H, beams, K, antennas=1, cancels=False):
    """Each user's rate and secrecy rate in bit/s/Hz, before the floor at 0. `beams` is F×M×(K+A)."""
    Y, rates, leaks = H @ beams * np.sqrt(len(H)), [], []
    for k in range(K):
        others = np.delete(Y, k, axis=2)
        rates.append(packet_nats(abs(Y[:, k, k]) ** 2 / (1 + (abs(others[:, k]) ** 2).sum(-1)), -XI))
        heard, jamming = [], Y[:, :, K:] if cancels else others
        for first in range(K, Y.shape[1], antennas):
            z, J = Y[:, first : first + antennas, k : k + 1], jamming[:, first : first + antennas]
            whitened = np.linalg.solve(np.eye(antennas) + J @ J.conj().swapaxes(1, 2), z)
            heard.append(packet_nats((z.conj() * whitened).sum((1, 2)).real, XI))
        leaks.append(max(heard))
    return np.array(rates) / np.log(2), (np.array(rates) - leaks) / np.log(2)


def assert_true(design, channel, settings):
    beams = design.W if design.Q is None else np.concatenate([design.W, design.Q], axis=-1)
    assert design.W.shape == (*(() if channel.frequencies is None else (channel.F,)), channel.M, channel.K)
    assert np.linalg.norm(beams) ** 2 <= settings.power_w
    assert design.power_w == pytest.approx(np.linalg.norm(design.W) ** 2)
    H, beams = rows_of(channel, design.reflection), beams.reshape(channel.F, channel.M, -1)
    expected = np.maximum(rates_of(H, beams, channel.K, settings.eve_antennas, settings.eve_cancels), 0)
    np.testing.assert_allclose([design.rates, design.secrecy_rates], expected, atol=1e-6)
    offer = design.rates if settings.mode == "sum-rate" else design.secrecy_rates
    assert not design.W[..., offer == 0].any()
    if settings.table is not None:
        np.testing.assert_array_equal(design.reflection, settings.table[design.states])


PROBLEMS = {
    "subcarriers": ((3, 7, 2, 1, 3), {"direct": True}, {}),
    "one frequency": ((3, 7, 2, 1, 1), {}, {}),
    "several Eves": ((5, 9, 3, 3), {"cascaded": True}, {}),
    "antennas": ((6, 5, 3, 6, 2), {"cascaded": True, "direct": True}, {"eve_antennas": 3}),
    "cancelling": ((3, 5, 2, 2, 2), {}, {"eve_cancels": True}),
    "cancelling antennas": ((4, 6, 2, 4), {}, {"eve_antennas": 2, "eve_cancels": True}),
    "many users": ((12, 5, 9, 2), {}, {"weights": np.linspace(0.5, 1, 9)}),
    "max-min": ((4, 8, 3, 2, 2), {}, {"objective": "max-min", "weights": [1, 0.7, 0.9]}),
    "floors": ((4, 8, 3, 1), {}, {"min_rate": [0.3, 0, 0.8]}),
    "no Eve to oppose": ((2, 8, 3, 2, 3), {}, {"mode": "sum-rate", "objective": "max-min"}),
}
problems = pytest.mark.parametrize(("sizes", "form", "changes"), PROBLEMS.values(), ids=PROBLEMS)


@problems
@pytest.mark.parametrize("surface", [None, varactor_states(2)], ids=["continuous", "measured"])
def test_reported_rates_are_true_from_cold_warm_and_for_a_given_pattern(sizes, form, changes, surface):
    channel, other = wide_channel(1, *sizes, **form), wide_channel(2, *sizes, **form)
    solver = Solver(Settings(**UNIT, **changes, surface=surface), _round_to_complex64=surface is not None)
    design = solver.solve(channel)
    assert design.status == "ok"
    assert_true(design, channel, solver.settings)
    for step in range(1, 16):
        moved = {name: array + 0.01 * step * other.links()[name] for name, array in channel.links().items()}
        drifted = Channel(**channel.arrays() | moved)
        assert_true(solver.solve(drifted), drifted, solver.settings)
    pattern = {"theta": design.theta} if surface is None else {"states": design.states}
    again = solver.solve_beams(channel, **pattern)
    assert_true(again, channel, solver.settings)
    np.testing.assert_allclose(again.reflection, design.reflection, atol=1e-12)
    assert again.history[-1] > 0.93 * design.history[-1]


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "one frequency"])
def test_the_gradient_matches_finite_differences(name):
    sizes, form, changes = PROBLEMS[name]
    channel, rng = wide_channel(1, *sizes, snr_db=5, **form), np.random.default_rng(0)
    engine = make_engine(Settings(**UNIT, **changes), channel)
    point = rng.uniform(0.3, 0.9, engine.variable_count) * rng.choice([-1, 1], engine.variable_count)
    _, gradient = engine.objective(channel, point, 0.5)
    for _ in range(12):
        step = 1e-6 * rng.standard_normal(len(point))
        step[: 3 * channel.K] = 0  # those set the loading, which an ascent holds fixed
        rise = (
            engine.objective(channel, point + step, 0.5)[0] - engine.objective(channel, point - step, 0.5)[0]
        )
        assert rise == pytest.approx(
            2 * gradient @ step, rel=1e-3, abs=1e-4 * np.linalg.norm(gradient) * 1e-6
        )


def best_by_exhaustion(channel, beam_choices):
    """The best secrecy rate of one user, over every one-bit pattern and the choices×F×M beams."""
    best = 0.0
    for x in itertools.product([1, -1], repeat=channel.N):
        sinr = channel.F * abs(np.einsum("fim,cfm->cif", rows_of(channel, np.array(x)), beam_choices)) ** 2
        best = max(best, (packet_nats(sinr[:, 0], -XI) - packet_nats(sinr[:, 1:], XI).max(1)).max())
    return best / np.log(2)


@pytest.mark.parametrize("seed", range(6))
def test_two_subcarriers_match_exhaustive_search(seed):
    channel = wide_channel(seed, 1, 6, 1, 2, 2, direct=True)
    split, power = (grid.ravel() for grid in np.meshgrid(np.linspace(0, np.pi / 2, 800), [0.3, 0.6, 1]))
    beams = (np.sqrt(power) * np.array([np.cos(split), np.sin(split)])).T[..., None]
    assert solve(channel, bits=1, **UNIT).ssr == pytest.approx(best_by_exhaustion(channel, beams), rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_two_antennas_against_two_eves_reach_exhaustive_search(seed):
    channel = wide_channel(seed, 2, 5, 1, 2, snr_db=8)
    tilt, turn = (
        grid.ravel() for grid in np.meshgrid(np.linspace(0, np.pi / 2, 60), np.linspace(0, 6.28, 90))
    )
    beams = np.column_stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * turn)])[:, None]
    assert solve(channel, bits=1, **UNIT).ssr >= best_by_exhaustion(channel, beams) * (1 - 1e-3)


def test_identical_subcarriers_and_repeated_eves_give_the_plain_problem():
    channel = random_channel(3, 4, 8, 2)
    plain, links = solve(channel, effort="thorough", **UNIT), channel.links()
    twice = Channel(G=links["G"], users=links["users"], eves=[links["eve"]] * 2)
    band = Channel(**{name: [array] * 40 for name, array in links.items()}, frequencies=1e9 + np.arange(40))
    assert solve(twice, **UNIT).ssr == pytest.approx(plain.ssr, rel=5e-3)
    assert solve(band, **UNIT).ssr == pytest.approx(plain.ssr, rel=5e-3)


def test_noise_beams_are_used_only_where_they_help():
    threat = {"eve_antennas": 3, "eve_cancels": True, **UNIT}
    strong = wide_channel(0, 4, 2, 1, 12, eve_db=0, snr_db=25, direct=True)
    jammed = solve(strong, **threat)
    assert_true(jammed, strong, jammed.settings)
    silent = rates_of(rows_of(strong, jammed.reflection), jammed.W[None], 1, 3, True)[1]
    assert jammed.ssr > max(silent[0], 0) + 1
    assert solve(wide_channel(0, 8, 8, 2, 3), **threat).Q is None


def lopsided(seed=4):
    links = random_channel(seed, 4, 16, 4, snr_db=20).links()
    return Channel(**links | {"users": links["users"] * [[1], [1], [1], [0.1]]})


def test_max_min_evens_out_the_weighted_rates_and_skips_users_of_no_weight():
    channel = lopsided()
    assert solve(channel, **UNIT).secrecy_rates.min() == 0
    fair = solve(channel, objective="max-min", **UNIT).secrecy_rates
    assert fair.min() > 0.5
    assert np.ptp(fair) < 0.01
    weighted = solve(channel, objective="max-min", weights=[1, 2, 0, 4], **UNIT)
    assert weighted.status == "ok"
    np.testing.assert_allclose(
        weighted.secrecy_rates * [1, 2, 0, 4], weighted.history[-1] * np.array([1, 1, 0, 1]), rtol=0.01
    )


@pytest.mark.parametrize("bits", [None, 2])
def test_floors_are_met_at_little_more_than_their_cost(bits):
    channel = lopsided()
    fair = solve(channel, objective="max-min", bits=bits, **UNIT)
    floor = 0.6 * fair.secrecy_rates.min()
    design = Solver(min_rate=floor, bits=bits, _round_to_complex64=True, **UNIT).solve(channel)
    assert design.status == "ok"
    assert floor <= design.secrecy_rates.min() < 1.05 * floor
    assert fair.ssr < design.ssr < solve(channel, bits=bits, **UNIT).ssr


def test_a_floor_out_of_reach_is_infeasible_and_says_for_whom():
    design = solve(lopsided(), min_rate=[0.5, 0, 0.5, 30], **UNIT)
    assert design.status == "infeasible"
    assert "user 3 (" in design.note
    assert "user 0" not in design.note
    assert design.secrecy_rates[[0, 2]].min() >= 0.5


@pytest.mark.parametrize("seed", range(6))
def test_no_user_is_left_a_hair_below_a_floor_that_another_cannot_reach(seed):
    channel = lopsided(seed)
    floor = 1.5 * solve(channel, objective="max-min", **UNIT).secrecy_rates.min()
    design = solve(channel, min_rate=floor, **UNIT)
    assert design.status == "infeasible"
    assert not any(0.999 * floor < rate <= floor for rate in design.secrecy_rates)


def test_max_min_goes_on_without_a_user_who_can_get_nothing():
    links = random_channel(5, 5, 8, 3).links()
    users = np.vstack([links["users"][:2], links["eve"]])
    design = solve(Channel(**links | {"users": users}), objective="max-min", **UNIT)
    assert (design.status, design.secrecy_rates[2]) == ("infeasible", 0)
    assert "user 2" in design.note
    assert design.secrecy_rates[:2].min() > 1


HARD = {
    "zeros": lambda links: {name: 0 * array for name, array in links.items()},
    "a dead subcarrier": lambda links: links | {"G": links["G"] * np.array([1, 0, 1])[:, None, None]},
    "silent Eves": lambda links: links | {"eves": 0 * links["eves"]},
    "Eves who are the users": lambda links: links | {"eves": links["users"]},
    "Eves 80 dB up": lambda links: links | {"eves": 1e4 * links["eves"]},
    "all 60 dB down": lambda links: links | {"G": 1e-3 * links["G"]},
    "all 60 dB up": lambda links: links | {"G": 1e3 * links["G"]},
    "G of rank one": lambda links: links | {"G": links["G"][:, :, :1] * np.ones(3)},
}


@pytest.mark.filterwarnings("ignore::irsctl.FigureWarning")
@pytest.mark.parametrize("harden", HARD.values(), ids=HARD)
@pytest.mark.parametrize(
    "changes", [{"bits": 1}, {"objective": "max-min", "eve_cancels": True}, {"min_rate": 0.2}], ids=str
)
def test_hard_inputs_give_true_designs(harden, changes):
    channel = wide_channel(6, 3, 6, 2, 2, 3)
    channel, solver = Channel(**channel.arrays() | harden(channel.links())), Solver(**UNIT, **changes)
    for _ in range(2):
        assert_true(solver.solve(channel), channel, solver.settings)


@pytest.mark.parametrize("F", [2, 40])
@pytest.mark.parametrize("bits", [None, 1])
def test_a_deadline_that_has_passed_still_gives_a_true_design(F, bits):
    channel, solver = wide_channel(7, 4, 32, 3, 2, F), Solver(deadline_us=1, bits=bits, **UNIT)
    for _ in range(3):
        design = solver.solve(channel)
        assert design.status == "deadline"
        assert_true(design, channel, solver.settings)


def test_thorough_is_never_below_normal():
    channel = wide_channel(8, 2, 12, 3, 2)
    assert solve(channel, bits=1, effort="thorough", **UNIT).ssr >= solve(channel, bits=1, **UNIT).ssr


def test_a_solver_follows_a_change_in_the_subcarriers_or_the_eves():
    solver = Solver(**UNIT)
    for E, F in [(2, 2), (2, 3), (3, 3), (3, 1), (3, None), (1, None), (1, 1)]:
        channel = wide_channel(9, 3, 4, 2, E, F)
        design = solver.solve(channel)
        assert_true(design, channel, solver.settings)
        np.testing.assert_array_equal(design.frequencies, channel.frequencies)


@pytest.mark.parametrize("mode", ["robust", "unknown-eve"])
def test_a_worst_case_is_refused_in_favour_of_outage(mode):
    with pytest.raises(InputError, match="outage"):
        solve(wide_channel(0, 3, 4, 2, 2), mode=mode, **UNIT)
