import numpy as np
import pytest
from msgspec.structs import replace

from irsctl import InputError, Scenario, solve
from irsctl.plots.fit import plot_fit


@pytest.fixture(scope="module")
def design():
    return solve(Scenario().draw(0), bits=2, mode="robust")


def test_a_designs_picture_shows_its_own_numbers(design):
    pattern, rates, convergence = design.plot(columns=8).axes[:3]
    np.testing.assert_array_equal(pattern.images[0].get_array(), design.states.reshape(2, 8))
    bars = {bars.get_label(): bars.datavalues for bars in rates.containers}
    np.testing.assert_array_equal(bars["rate"], design.rates)
    np.testing.assert_array_equal(bars["secrecy rate"], design.secrecy_rates)
    np.testing.assert_allclose(bars["leak to Eve"] + design.secrecy_rates, design.rates)
    assert convergence.lines[0].get_ydata()[-1] == pytest.approx(design.ssr, rel=1e-3)


@pytest.mark.slow
def test_a_bare_design_of_an_awkward_size_is_drawn_and_written(design, tmp_path):
    lacking = dict.fromkeys(("states", "secrecy_rates", "ssr", "settings", "history"))
    figure = replace(design, theta=np.arange(13) / 3, **lacking).plot(tmp_path / "design.png")
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array().compressed(), np.arange(13) / 3)
    assert (tmp_path / "design.png").read_bytes().startswith(b"\x89PNG")


def test_bad_arguments(design, tmp_path):
    with pytest.raises(InputError, match="columns is 0"):
        design.plot(columns=0)
    with pytest.raises(InputError, match=r"must end in \.png"):
        design.plot(tmp_path / "design.npz")


def test_a_fit_sets_its_held_out_readings_apart():
    (axes,) = plot_fit({"$user": ([1, 2, 3, -np.inf], [1, 2, 5, 0], [False, False, True, True])}).axes
    assert {points.get_label(): points.get_offsets().tolist() for points in axes.collections} == {
        "fitted: 0.00 dB rms": [[1, 1], [2, 2]],
        "held out: 2.00 dB rms": [[3, 5]],
    }
