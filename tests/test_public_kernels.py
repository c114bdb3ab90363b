"""`irsctl.kernels`, against the plain NumPy steps."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from irsctl import InputError, Settings
from irsctl.kernels import beam_step, phase_step, surrogate
from irsctl.reference import surrogate as plain
from tests.reference.oracle import stream_margins
from tests.solvers.formulas import gaussian

PENALTIES = Settings(blocklength=50, error_prob=1e-3).dispersion_penalties
shapes = pytest.mark.parametrize(
    ("R", "K", "M", "N"), [(4, 3, 5, 9), (3, 3, 2, 20), (2, 1, 1, 3), (1, 1, 4, 1)]
)


def problem(R, K, M, N):
    rng = np.random.default_rng([R, K, M, N])
    cascaded, direct, theta = gaussian(rng, R, N, M), gaussian(rng, R, M), rng.uniform(0, 6, N)
    H, W = direct + np.exp(1j * theta) @ cascaded, gaussian(rng, M, K) / np.sqrt(2 * M * K)
    weights = 7 * np.arange(K, 0, -1) % 21 + (K == 1)  # with three users, the first is not served
    return cascaded, direct, theta, H, W, weights


@shapes
def test_surrogate_and_beam_step(R, K, M, N):
    *_, H, W, weights = problem(R, K, M, N)
    L, C = surrogate(H @ W, weights, blocklength=50, error_prob=1e-3)
    for native, expected in zip((L, C), plain.coefficients(H @ W, weights, PENALTIES), strict=True):
        np.testing.assert_allclose(native, expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(beam_step(H, L, C), plain.beam_step(H, L, C), atol=1e-6)


@shapes
def test_phase_step_is_the_formula_and_raises_the_objective(R, K, M, N):
    cascaded, direct, theta, H, W, weights = problem(R, K, M, N)
    L, C = plain.coefficients(H @ W, weights, PENALTIES)
    x = np.exp(1j * phase_step(cascaded, theta, W, L, C, direct))
    A = np.einsum("inm,mj->ijn", cascaded, W).reshape(-1, N)
    expected = plain.phase_step(A, np.exp(1j * theta), H @ W, L, C)
    assert np.linalg.norm(x - expected) < 0.03 * np.linalg.norm(expected - np.exp(1j * theta))
    before, after = (weights @ stream_margins(each @ W, PENALTIES) for each in (H, direct + x @ cascaded))
    assert after > before


def test_nobody_served_gives_no_beams_and_keeps_the_phases():
    cascaded, _, theta, H, W, _ = problem(4, 3, 5, 9)
    L, C = surrogate(H @ W, [0, 0, 0])
    assert not beam_step(H, L, C).any()
    np.testing.assert_allclose(phase_step(cascaded, theta, W, L, C), theta)


ONES = np.ones((3, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: surrogate(ONES.T), "a column for each of K streams"),
        (lambda: surrogate(ONES[0]), "must be R×K"),
        (lambda: surrogate(ONES * np.nan), "Y holds NaN"),
        (lambda: surrogate(ONES * 1e200), "absurdly large"),
        (lambda: surrogate("text"), "must hold numbers"),
        (lambda: surrogate(np.ones((66, 65))), "is from 1 to 64"),
        (lambda: surrogate(ONES, [1]), "must be K with K=2"),
        (lambda: surrogate(ONES, [1, -1]), "weights holds -1"),
        (lambda: surrogate(ONES, blocklength=0), "blocklength is 0"),
        (lambda: beam_step(ONES.T, ONES, ONES), "must be R×M with R=3"),
        (lambda: beam_step(ONES, ONES, -ONES), "C holds -1"),
        (lambda: beam_step(ONES, ONES, 0 * ONES), "C is 0 where L is not"),
        (lambda: beam_step(ONES, ONES, 1j * ONES), "must be real"),
        (lambda: phase_step(np.ones((3, 5, 4)), np.ones(4), np.ones((4, 2)), ONES, ONES), "with N=5"),
        (lambda: phase_step(np.ones((3, 5, 4)), np.ones(5), np.ones((2, 4)), ONES, ONES), "M=4, K=2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_example_is_short_and_does_as_well_as_the_method(capsys):
    example = Path(__file__).parents[1] / "examples/algorithm_1.py"
    assert len(example.read_text().splitlines()) <= 20
    runpy.run_path(str(example))
    built, method = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert built > 0.9 * method > 0
