import numpy as np
import pytest

from irsctl import InputError, estimate_channel
from irsctl.model.surface import ideal_states, varactor_states, with_stuck_elements
from irsctl.simulation.scenario import as_cascaded
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.probes import Probes
from tests.sounding.radio import (
    ONE_BIT,
    TWO_BITS,
    UNEQUAL,
    heard,
    new_session,
    noise,
    noise_level,
    play,
    true_channel,
)

TABLES = {
    "1 bit": ONE_BIT,
    "2 bits": TWO_BITS,
    "8 bits": ideal_states(8),
    "unequal": UNEQUAL,
    "varactor": varactor_states(3),
    "3 states": np.exp(2j * np.pi * np.arange(3) / 3),
}


@pytest.mark.parametrize("N", [1, 2, 3, 4, 16, 25, 100, 256, 1000])
@pytest.mark.parametrize("bits", [1, 2, 5])
def test_the_probes_hold_a_hadamard_matrix_of_nearly_the_least_size(N, bits):
    table = ideal_states(bits)
    probes = Probes(Blocks(table, N), spare=4)
    rows = table[[probes.states(index) for index in range(2, probes.count - 2)]]
    design = np.column_stack([np.ones(len(rows)), rows])
    np.testing.assert_allclose(design.conj().T @ design, len(rows) * np.eye(N + 1), atol=1e-9)
    assert len(rows) <= 1.05 * N + 7


@pytest.mark.parametrize("N", [1, 7, 16, 256])
@pytest.mark.parametrize("name", TABLES)
def test_without_noise_the_channel_is_recovered_to_rounding_error(name, N):
    table, channel = TABLES[name], true_channel(N)
    session = new_session(table, N)
    patterns, _ = play(session, lambda pattern: heard(channel, table, pattern))
    assert max(max(pattern) for pattern in patterns) < len(table)
    for array, truth in as_cascaded(channel).arrays().items():
        found = session.estimate.channel.arrays()[array]
        assert np.linalg.norm(found - truth) < 1e-11 * np.linalg.norm(truth), array
    assert session.estimate.misfit < 1e-11
    assert session.estimate.delta < 1e-10
    assert session.estimate.diagnosis == ""


@pytest.mark.parametrize("name", TABLES)
def test_both_solutions_equal_numpy_least_squares(name):
    table, channel, rng = TABLES[name], true_channel(21), np.random.default_rng(1)
    session = new_session(table, 21, spare=11)
    sigma = noise_level(channel, 20)
    patterns, answers = play(session, lambda p: heard(channel, table, p) + noise(rng, (4, 4), sigma))
    design = np.column_stack([np.ones(len(patterns)), table[[list(p) for p in patterns]]])
    expected = np.linalg.lstsq(design, answers.reshape(len(patterns), -1))[0].reshape(22, 4, 4)
    logged = estimate_channel(patterns, answers[:, :3], answers[:, 3], surface=table)
    for estimate in (session.estimate, logged):
        np.testing.assert_allclose(estimate.channel.direct_users, expected[0, :3], rtol=1e-8)
        np.testing.assert_allclose(estimate.channel.cascaded_eve, expected[1:, 3], rtol=1e-8)
    np.testing.assert_allclose(session.estimate.misfits, logged.misfits, rtol=1e-8)
    assert logged.delta <= session.estimate.delta <= 1.3 * logged.delta


@pytest.mark.slow
def test_a_large_surface_needs_no_square_system():
    N, rng = 4096, np.random.default_rng(0)
    cascaded, direct = noise(rng, N, 1), 2 - 1j
    session = new_session(UNEQUAL, N)
    play(session, lambda p: np.array([[direct + UNEQUAL[np.frombuffer(p, np.uint8)] @ cascaded]]), users=1)
    np.testing.assert_allclose(session.estimate.channel.cascaded_users[0, :, 0], cascaded, atol=1e-9)


def per_element_one_bit():
    return UNEQUAL * (1 + noise(np.random.default_rng(3), (24, 2), 0.2))


@pytest.mark.parametrize("group", [1, 5, "2x2", "3x4", 24])
@pytest.mark.parametrize(
    "table",
    [
        TWO_BITS,
        per_element_one_bit(),
        with_stuck_elements(varactor_states(2), 24, {0: 1, 1: 3, 6: 0, 7: 2, 10: 1}),
        TWO_BITS * np.exp(1j * np.arange(24))[:, None],
    ],
    ids=["uniform", "calibrated", "stuck", "offsets"],
)
def test_a_grouped_estimate_predicts_every_pattern_that_is_constant_on_the_blocks(table, group):
    channel, rng = true_channel(24), np.random.default_rng(0)
    session = new_session(table, 24, columns=6, group=group)
    patterns, answers = play(session, lambda pattern: heard(channel, table, pattern))
    logged = estimate_channel(patterns, answers[:, :3], answers[:, 3], surface=table, group=group, columns=6)
    for estimate in (session.estimate, logged):
        blocks = estimate.blocks
        rows = np.broadcast_to(blocks.table, (blocks.count, table.shape[-1]))
        for states in rng.integers(0, table.shape[-1], (5, blocks.count)):
            predicted = estimate.channel.effective(rows[np.arange(blocks.count), states])
            np.testing.assert_allclose(predicted, heard(channel, table, blocks.expand(states)), rtol=1e-8)


def test_blocks_are_rectangles_of_the_grid():
    blocks = Blocks(ONE_BIT, 15, "2x2", columns=5)
    assert list(blocks.expand(range(6))) == [0, 0, 1, 1, 2, 0, 0, 1, 1, 2, 3, 3, 4, 4, 5]
    assert blocks.reduce(blocks.expand([1, 0, 1, 1, 0, 0])) == bytes([1, 0, 1, 1, 0, 0])
    assert blocks.reduce(bytes([1] + [0] * 14)) is None
    assert blocks.reduce(bytes(14)) is None


def test_grouping_cuts_the_probes():
    assert new_session(ONE_BIT, 256, 16).count == 264 + 8
    assert new_session(ONE_BIT, 256, 16, group="2x2").count == 68 + 8


def test_elements_with_unlike_tables_cannot_share_a_block():
    table = np.array([TWO_BITS, TWO_BITS, TWO_BITS, varactor_states(2)])
    assert Blocks(table, 4, 3).count == 2
    with pytest.raises(InputError, match="joins elements 3 and 2"):
        Blocks(table, 4, 2)


@pytest.mark.parametrize("group", [0, -1, "2x0", "x2", "two", 2.5, None, True, "2x2x2"])
def test_a_bad_group_is_refused(group):
    with pytest.raises(InputError, match="group is"):
        Blocks(ONE_BIT, 16, group, 4)


def test_a_wholly_stuck_surface_is_refused():
    with pytest.raises(InputError, match="nothing to sound"):
        new_session(np.ones(2, complex), 4)
