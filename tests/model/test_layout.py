"""Channels with subcarriers and several Eves, and what is said of arrays that do not fit."""

import numpy as np
import pytest

from irsctl import Channel, InputError, Scenario, solve
from tests.files.writers import assert_holds, random_arrays

ARRAYS = random_arrays(M=4, N=16, K=2)
EVES = ("G", "users", "eves", "direct_users", "direct_eves")
BAND = {"frequencies": [5.49e9, 5.5e9, 5.51e9]}


def refusal(**arrays):
    with pytest.raises(InputError) as caught:
        Channel(**arrays)
    return str(caught.value)


@pytest.mark.parametrize("name", ["G", "users", "direct_users"])
@pytest.mark.parametrize("N", [16, 1024])
def test_a_transposed_array_is_the_one_that_is_blamed(name, N):
    arrays = random_arrays(M=4, N=N, K=2)
    message = refusal(**arrays | {name: arrays[name].T})
    assert message.startswith(f"{name} has shape {arrays[name].T.shape}")
    assert message.endswith(f"It would fit transposed: pass {name}.T")


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"G": ARRAYS["G"].T, "users": ARRAYS["users"]}, ["G has shape (4, 16)", "G.T"]),
        (
            ARRAYS | {"eve": ARRAYS["eve"][:, None]},
            ["(16, 1)", "a vector of N values with N=16", "eve.ravel()"],
        ),
        (ARRAYS | {"direct_eve": np.ones((1, 4))}, ["direct_eve.ravel()"]),
        ({"G": np.ones(16), "users": np.ones((2, 16))}, ["G.reshape(16, 1)"]),
        ({name: array.T for name, array in ARRAYS.items()}, ["G.T", "users.T", "direct_users.T"]),
        (ARRAYS | {"eve": np.ones((3, 16))}, ["eve has shape (3, 16)", "use eves"]),
        (ARRAYS | {"eve": np.ones(15)}, ["eve has shape (15,)", "N=16"]),
        ({"cascaded_users": np.ones((16, 4, 2)), "cascaded_eve": np.ones((16, 4))}, ["to (2, 16, 4)"]),
        (random_arrays(draws=(3,)), ["give frequencies too"]),
        (ARRAYS | BAND, ["F×N×M with F=3", "first axis of subcarriers"]),
        (ARRAYS | {"eves": np.ones((2, 16))}, ["eve and eves are both given"]),
        (random_arrays(EVES[:2] + EVES[4:]), ["direct_eves is given without eves"]),
        (random_arrays(EVES, E=33), ["E is 33"]),
        (ARRAYS | {"frequencies": np.ones(4097)}, ["F is 4097"]),
        (ARRAYS | {"frequencies": np.ones((3, 1))}, ["frequencies.ravel()"]),
        (ARRAYS | {"frequencies": [np.nan]}, ["finite real"]),
        (ARRAYS | {"frequencies": [1j]}, ["finite real"]),
    ],
)
def test_a_refusal_names_the_array_and_the_remedy(arrays, words):
    message = refusal(**arrays)
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize("cascaded", [False, True])
def test_effective_on_subcarriers_with_several_eves(cascaded):
    arrays, x = random_arrays(EVES, draws=(3,)), np.exp(1j * np.arange(8))
    G, users, eves, direct_users, direct_eves = arrays.values()
    expected = [
        np.vstack([direct_users[f], direct_eves[f]]) + np.vstack([users[f], eves[f]]) @ np.diag(x) @ G[f]
        for f in range(3)
    ]
    if cascaded:
        arrays |= {f"cascaded_{who}": arrays.pop(who)[..., None] * G[:, None] for who in ("users", "eves")}
        del arrays["G"]
    channel = Channel(**arrays, **BAND)
    assert (channel.F, channel.E, channel.K, channel.eve, channel.is_general) == (3, 5, 2, None, True)
    np.testing.assert_allclose(channel.effective(x), expected)
    np.testing.assert_allclose(
        Channel(**{name: a[1] for name, a in arrays.items()}).effective(x), expected[1]
    )
    assert_holds(Channel(**channel.arrays()), arrays | BAND)


def test_one_row_of_eves_is_one_eve():
    arrays = random_arrays(EVES, E=1)
    channel = Channel(**arrays)
    assert (channel.E, channel.F, channel.is_general) == (1, 1, False)
    np.testing.assert_array_equal(channel.eves, arrays["eves"], strict=True)
    np.testing.assert_array_equal(channel.direct_eve, arrays["direct_eves"][0], strict=True)
    assert Channel(G=arrays["G"], users=arrays["users"]).E == 0


def test_single_precision_and_the_wire_give_the_same_arrays():
    single = {name: array.astype(np.complex64) for name, array in random_arrays(EVES, draws=(3,)).items()}
    channel = Channel(**single, **BAND)
    buffers = tuple(None if buffer is None else buffer.tobytes() for buffer in channel.buffers)
    for each in (channel, Channel._from_wire(3, 8, 2, buffers, 3, 5, channel.frequencies.tobytes())):
        assert_holds(each, single | BAND)
        assert each.G.dtype == np.complex128
    with pytest.raises(InputError, match="eves has 960 bytes, but F×E×N = 3×4×8"):
        Channel._from_wire(3, 8, 2, buffers, 3, 4, BAND["frequencies"])
    with pytest.raises(InputError, match="F is 3, but frequencies has 0"):
        Channel._from_wire(3, 8, 2, buffers, 3, 5)
    assert "NaN" in refusal(**single | {"G": single["G"] * np.complex64(np.nan)}, **BAND)


def test_effective_names_a_wrong_reflection():
    channel = Scenario().draw(0)
    for wrong, message in (
        (np.ones(15), r"reflection has shape \(15,\).*N=16"),
        (np.ones((4, 4)), r"reflection.ravel\(\)"),
        (np.ones((channel.K, 16)), "reflection has shape"),
        ("text", "must hold numbers"),
        (solve(channel), "pass its .reflection"),
    ):
        with pytest.raises(InputError, match=message):
            channel.effective(wrong)
