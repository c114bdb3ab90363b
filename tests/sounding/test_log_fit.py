"""`irsctl fit`, on logs made from a known channel."""

import numpy as np
import pytest

import irsctl
from tests.daemon.support import command_json, run_command
from tests.sounding.radio import BOARD, noise

RNG = np.random.default_rng(0)
CASCADE, DIRECT = noise(RNG, 16, 1e-3), 1e-3
COLUMNS = np.tile(RNG.integers(0, 2, (120, 4 * 2)), 2)  # two rows of eight, which move as columns
RANDOM = RNG.integers(0, 2, (120, 16))


def power_db(states, cascade=CASCADE):
    return 20 * np.log10(abs(DIRECT + BOARD[states] @ cascade))


def write_log(path, states, *levels):
    jitter = np.random.default_rng(1).normal(0, 0.1, len(states))
    columns = np.column_stack(levels or [power_db(states) + jitter])
    rows = (
        f"0x{np.packbits(row).tobytes().hex()};" + ";".join(map(str, cells))
        for row, cells in zip(states, columns, strict=True)
    )
    path.write_text("\n".join(rows))
    return path


@pytest.mark.slow
def test_the_file_predicts_new_patterns_and_the_best_pattern_is_the_best(tmp_path):
    log, out = write_log(tmp_path / "log.csv", RANDOM), tmp_path / "channel.mat"
    report = command_json("fit", log, "--out", out, "--frequency-ghz", 5.53)
    channel, every = irsctl.load_channel(out), (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    predicted = [20 * np.log10(abs(channel.effective(BOARD[states])[0, 0])) for states in every[::999]]
    assert np.median(abs(predicted - power_db(every[::999]))) < 0.1
    assert 0.05 < report["held_out_rms_db"] < 0.5
    assert power_db(np.array(report["best_states"])) > power_db(every).max() - 0.05
    assert report["best_pattern"] == "0x" + np.packbits(report["best_states"]).tobytes().hex().upper()
    mean_db = 10 * np.log10(np.mean(10 ** (power_db(RANDOM) / 10)))
    assert report["gain_db"] == pytest.approx(power_db(every).max() - mean_db, abs=0.1)
    assert "--overwrite" in run_command("fit", log, "--out", out, status=2).stderr


def test_elements_that_move_together_or_never_are_named_and_kept_so(tmp_path):
    states = COLUMNS.copy()
    states[:, [3, 11]], states[:, 8] = 1, 1 - states[:, 0]
    report = command_json("fit", write_log(tmp_path / "log.csv", states), "--bits", 1)
    assert report["groups"] == [[column, column + 8] for column in (0, 1, 2, 4, 5, 6, 7)]
    best = np.array(report["best_states"])
    assert (report["unmoved"], best[3], best[11], best[0] + best[8]) == ([3, 11], 1, 1, 1)
    assert (best[1:8] == best[9:]).all()
    assert power_db(best) == pytest.approx(report["best_db"], abs=0.2)
    assert all(words in " ".join(report["limits"]) for words in ("always move together", "never move"))


@pytest.mark.slow
@pytest.mark.parametrize("is_wave", [True, False])
def test_an_unmoved_element_is_guessed_only_if_neighbours_predict_each_other(tmp_path, is_wave):
    cascade = 1e-3 * np.exp(0.9j * np.arange(16)) if is_wave else CASCADE
    states, out = RANDOM | (np.arange(16) == 6), tmp_path / "channel.npz"
    log = write_log(tmp_path / "log.csv", states, power_db(states, cascade))
    report = command_json("fit", log, "--out", out, "--frequency-ghz", 5.53)
    channel, tried = irsctl.load_channel(out), RANDOM if is_wave else states
    predicted = [20 * np.log10(abs(channel.effective(BOARD[row])[0, 0])) for row in tried]
    assert np.quantile(abs(predicted - power_db(tried, cascade)), 0.9) < 0.1
    assert (
        (abs(channel.cascaded_users[0, 6, 0]) > 1e-12) == ("a guess" in " ".join(report["limits"])) == is_wave
    )
    assert report["best_states"][6] == 1


@pytest.mark.slow
def test_a_greedy_log_is_fitted_with_a_warning_that_it_is_too_short(tmp_path):
    cascade, states, rows = noise(np.random.default_rng(2), 48, 1e-4), np.zeros(48, int), []
    for step in range(96):
        rows.append(states ^ (np.arange(48) == step % 48))
        if (power_db(rows[-1], cascade) > power_db(states, cascade)) == (step >= 48):
            states = rows[-1]
    log = write_log(tmp_path / "log.csv", np.array(rows), power_db(np.array(rows), cascade))
    said = run_command("fit", log, "--plot", tmp_path / "fit.png").stdout
    assert all(words in said for words in ("rows held out", "Best pattern: 0x", "only from about 192 random"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_user_and_an_eve_make_a_channel_of_gains(tmp_path):
    levels = power_db(RANDOM) + 20, power_db(RANDOM, CASCADE[::-1]) + 20
    log, out = write_log(tmp_path / "log.csv", RANDOM, *levels), tmp_path / "channel.npz"
    assert "--power-column" in run_command("fit", log, status=2).stderr
    run_command("fit", log, "--eve-column", 3, "--transmit-dbm", 20, "--out", out)
    found = 20 * np.log10(abs(irsctl.load_channel(out).effective(1 - 2 * RANDOM[0])[:, 0]))
    np.testing.assert_allclose(found, [level[0] - 20 for level in levels], atol=0.01)


@pytest.mark.parametrize(
    ("states", "levels", "message"),
    [
        (RANDOM, np.full(120, -50.0), "constant"),
        (RANDOM, np.minimum(power_db(RANDOM), np.median(power_db(RANDOM))), "clipped"),
        (RANDOM, power_db(RANDOM)[::-1], "1-bit elements, with column 2 as dB: if that is wrong"),
        *((RANDOM, power_db(RANDOM) * (np.arange(120) != row), "far above all") for row in (7, 119)),
        (RANDOM[:5], power_db(RANDOM[:5]), "5 rows"),
        (RANDOM * 0, power_db(RANDOM), "same in every row"),
    ],
)
@pytest.mark.slow
def test_a_log_that_holds_no_channel_writes_none(tmp_path, states, levels, message):
    log, out = write_log(tmp_path / "log.csv", states, levels), tmp_path / "channel.npz"
    assert message in run_command("fit", log, "--out", out, status=2).stderr
    assert not out.exists()
