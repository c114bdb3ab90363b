"""Cold solves: what is reported is true, and what is found is the best where that can be known."""

import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl import Channel, InputError, Settings, Solver, solve
from irsctl._native import engine as _engine
from irsctl.model.design import merit
from irsctl.model.settings import MODES
from irsctl.model.surface import ideal_states, varactor_states, with_stuck_elements
from irsctl.simulation.scenario import Scenario, as_cascaded
from tests.solvers.formulas import UNIT, assert_valid, effective, gaussian, margins, random_channel, score

SURFACES = [{}, *({"bits": bits} for bits in range(1, 9)), {"surface": varactor_states(3)}]


@pytest.mark.parametrize("surface", SURFACES, ids=lambda surface: str(surface.get("bits", list(surface))))
@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
@pytest.mark.parametrize(("M", "N", "K"), [(10, 16, 6), (1, 30, 1), (1, 30, 3), (3, 21, 5), (17, 1, 2)])
def test_rates_are_those_of_the_returned_design(surface, mode, M, N, K):
    channel = random_channel(N, M, N, K, direct=K % 2, cascaded=M == 3)
    noise_dbm = np.linspace(28, 33, K)
    settings = Settings(mode=mode, power_dbm=33, noise_dbm=noise_dbm, **surface)
    design = solve(channel, settings)
    assert_valid(design, channel, settings)
    rates, secrecy_rates = score(channel, design, 10 ** (np.append(noise_dbm, 28) / 10 - 3))
    np.testing.assert_allclose([design.rates, design.secrecy_rates], [rates, secrecy_rates], atol=1e-9)
    # Behind one element and with no direct path, a strong Eve cannot be told from the users.
    assert design.status == "ok" or (N == 1 and design.status == "no-secrecy")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_scaling_gains_and_noise_together_changes_nothing(mode, scale):
    channel = random_channel(3, 6, 12, 3, direct=True)
    scaled = Channel(
        **{name: array * (1 if name == "G" else scale) for name, array in channel.arrays().items()}
    )
    plain = solve(channel, mode=mode, bits=2, **UNIT)
    other = solve(scaled, mode=mode, bits=2, power_dbm=30, noise_dbm=30 + 20 * np.log10(scale))
    np.testing.assert_array_equal(other.states, plain.states)
    np.testing.assert_allclose(
        [other.rates, other.secrecy_rates], [plain.rates, plain.secrecy_rates], atol=1e-5
    )


@pytest.mark.parametrize("mode", MODES)
def test_every_vector_path_finds_as_good_a_design(mode, monkeypatch):
    channel, settings, merits = Scenario(model="rician").draw(1), Settings(mode=mode, bits=2), []
    for path in _engine.vector_paths():
        monkeypatch.setenv("IRSCTL_VECTOR_PATH", path)
        design = solve(channel, settings)
        assert_valid(design, channel, settings)
        merits.append(merit(design, settings))
    assert min(merits) > 0.96 * max(merits) > 0
    monkeypatch.setenv("IRSCTL_VECTOR_PATH", "mmx")
    with pytest.raises(InputError, match="generic"):
        solve(channel)


def test_factored_and_cascaded_forms_agree():
    channel = Scenario(model="rician", direct=True).draw(0)
    assert solve(as_cascaded(channel)).ssr == pytest.approx(solve(channel).ssr, rel=2e-3)


@pytest.mark.parametrize("mode", MODES)
def test_the_same_inputs_give_the_same_design_on_any_thread(mode):
    channel = Scenario().draw(4)
    reused = Solver(mode=mode, bits=2, seed=7)
    reused.solve(Scenario().draw(5))
    reused.reset()
    with ThreadPoolExecutor(2) as pool:
        designs = list(pool.map(lambda _: solve(channel, mode=mode, bits=2, seed=7), range(3)))
    for design in [*designs[1:], reused.solve(channel)]:
        np.testing.assert_array_equal(design.W, designs[0].W)


def test_weights_move_the_rate():
    channel = random_channel(2, 3, 12, 3)
    even, tilted = solve(channel, **UNIT), solve(channel, weights=[0, 1, 10], **UNIT)
    assert not tilted.W[:, 0].any()
    assert tilted.secrecy_rates @ [0, 1, 10] > 1.05 * even.secrecy_rates @ [0, 1, 10]


@pytest.mark.parametrize("seed", range(4))
def test_no_free_ascent_improves_the_design(seed):
    """The solver's beams have a fixed form. SciPy, free to move all of W and θ, finds nothing near by."""
    M, N, K = 4, 6, 2
    channel = random_channel(seed, M, N, K, snr_db=8)
    design = solve(channel, blocklength=np.inf, effort="thorough", **UNIT)

    def loss(variables):
        W = variables[N:].view(complex).reshape(M, K)
        return -margins(effective(channel, np.exp(1j * variables[:N])) @ W / np.linalg.norm(W), xi=0).sum()

    start = np.concatenate([design.theta, design.W.ravel().view(float)])
    assert -minimize(loss, start + 1e-3).fun / np.log(2) == pytest.approx(design.ssr, rel=1e-5)


def test_thorough_is_within_one_percent_of_exhaustive_search():
    ratios = []
    for seed in range(4):
        channel = Scenario(M=4, N=8, K=3, model=("paper", "rician")[seed % 2]).draw(seed)
        beams, best = Solver(bits=1, power_dbm=30), 0
        for pattern in itertools.product((0, 1), repeat=7):  # the common sign is free
            beams.reset()
            best = max(best, beams.solve_beams(channel, (0, *pattern)).ssr)
        ratios.append(solve(channel, bits=1, power_dbm=30, effort="thorough").ssr / best)
    assert np.mean(ratios) > 0.99


@pytest.mark.parametrize("seed", range(30))
def test_one_antenna_and_one_user_is_exact_for_any_table(seed):
    rng = np.random.default_rng(seed)
    N = 6
    table = [
        ideal_states(1),
        ideal_states(2),
        gaussian(rng, 5),
        gaussian(rng, N, 4),
        with_stuck_elements(gaussian(rng, 3), N, {2: 1}),
        np.array([1, 0.5, -1, 1, 0]),  # collinear, with a repeat
    ][seed % 6]
    channel = random_channel(seed, 1, N, 1, direct=seed % 4 < 2, eve=False)
    if seed >= 24:  # ties: equal and dead elements
        channel = Channel(G=np.ones((N, 1)), users=[[3, 3, -3, 3j, 0, 3]], direct_users=[[1j]])
    rows = np.broadcast_to(table, (N, table.shape[-1]))
    patterns = np.array(list(itertools.product(*rows)))
    direct = effective(channel, np.zeros(N))[0, 0]
    best = np.abs(patterns @ (channel.users[0] * channel.G[:, 0]) + direct).max()
    design = solve(channel, mode="sum-rate", surface=table, blocklength=np.inf, **UNIT)
    assert design.rates[0] == pytest.approx(np.log2(1 + best**2), rel=1e-12)
    assert design.ssr is None


def test_one_antenna_and_one_user_aligns_continuous_phases():
    channel = random_channel(0, 1, 50, 1, direct=True)
    best = np.abs(channel.users[0] * channel.G[:, 0]).sum() + abs(channel.direct_users[0, 0])
    design = solve(channel, mode="sum-rate", blocklength=np.inf, **UNIT)
    assert design.rates[0] == pytest.approx(np.log2(1 + best**2), rel=1e-12)


def test_beams_for_a_given_pattern():
    channel = Scenario(model="rician").draw(2)
    design = solve(channel, bits=2)
    solver = Solver(bits=2)
    assert solver.solve_beams(channel, design.states).ssr == pytest.approx(design.ssr, rel=5e-3)
    other = solver.solve_beams(channel, bytes(16))
    assert not other.states.any()
    assert 0 < other.ssr < design.ssr
    np.testing.assert_allclose(Solver().solve_beams(channel, theta=np.full(16, -1.0)).reflection, np.exp(-1j))
    for bad, cause in (
        ([0] * 15, "N is 16"),
        ([4] * 16, "4 states"),
        ([0.5] * 16, "whole"),
        (None, "give states"),
    ):
        with pytest.raises(InputError, match=cause):
            solver.solve_beams(channel, bad)


@pytest.mark.parametrize("mode", MODES)
def test_history_ends_at_the_reported_figure(mode):
    solver = Solver(mode=mode)
    design = solver.solve(Scenario(N=20, K=5, model="rician").draw(0))
    history = solver.history
    assert len(history) > 10
    if mode == "unknown-eve":
        assert history[-1] == design.power_w < history[0]
    else:
        assert history[-1] == pytest.approx(merit(design, solver.settings))
        assert (np.diff(history) > -1e-6).all()


@pytest.mark.slow
def test_import_is_light_and_leaves_the_floating_point_mode_alone():
    check = (
        "import sys, irsctl, numpy;"
        "irsctl.solve(irsctl.Channel(G=[[1e-3]], users=[[1e-3]], eve=[0]));"
        "assert not {'cvxpy', 'matplotlib', 'scipy'} & set(sys.modules);"
        "assert (numpy.array([5e-324]) * 2).view('u8')[0] == 2"
    )
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
