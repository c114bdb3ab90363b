"""Other people's conventions need options, and nothing is guessed."""

import itertools
import re

import numpy as np
import pytest

from irsctl import InputError, load_channel, load_channels
from irsctl.files.channels import read_channel_file
from irsctl.files.options import LoadOptions
from tests.files.writers import CASCADED, FORMATS, assert_holds, random_arrays, write

NO_EVE = ("G", "users", "direct_users")
REFLECTION = np.exp(1j * np.arange(8))


def last(stack):
    return np.moveaxis(stack, 0, -1)


def hermitian(array):
    return array.conj().swapaxes(-1, -2)


@pytest.mark.parametrize("form", FORMATS)
class TestPublishedConventions:
    """Each compares the effective channel with that source's own formula."""

    def test_guo(self, tmp_path, form):
        G, Hr, Hd = random_arrays(NO_EVE, draws=(5,), M=4, K=4).values()
        path = write(tmp_path, form, {"G": last(G), "Hr": last(Hr), "Hd": last(Hd)})
        names = {"users": "Hr", "direct_users": "Hd"}
        with pytest.raises(InputError, match=r"(?s)--axes direct_users=KM.*--transpose direct_users"):
            load_channels(path, array=names, draws="last")
        channel = load_channel(path, array=names, axes={"direct_users": "KM"}, draw=2)
        their_theta = REFLECTION.conj()
        np.testing.assert_allclose(
            channel.effective(REFLECTION), Hd[2] + Hr[2] @ np.diag(their_theta).conj() @ G[2]
        )

    def test_zhou(self, tmp_path, form):
        G, users, direct = random_arrays(NO_EVE, draws=(5,)).values()
        BI, IU, BU = G, users.swapaxes(1, 2), direct.swapaxes(1, 2)
        paths = [
            write(tmp_path, form, {name: last(array)}, name)
            for name, array in (("H_BI_ALL", BI), ("H_IU_ALL", IU), ("H_BU_ALL", BU))
        ]
        channel = load_channel(
            paths[0],
            array={"G": "H_BI_ALL", "users": paths[1], "direct_users": f"{paths[2]}:H_BU_ALL"},
            transpose="users,direct_users",
            conjugate=["users", "direct_users"],
            draws="last",
            draw=2,
        )
        np.testing.assert_allclose(
            channel.effective(REFLECTION), hermitian(BU[2]) + hermitian(IU[2]) @ np.diag(REFLECTION) @ BI[2]
        )

    def test_jiang(self, tmp_path, form):
        bs_irs, irs_user, bs_user = (
            array.swapaxes(1, 2) for array in random_arrays(NO_EVE, draws=(5,)).values()
        )
        variables = {"channel_bs_irs": bs_irs, "channel_irs_user": irs_user, "channel_bs_user": bs_user}
        path, names = write(tmp_path, form, variables), dict(zip(NO_EVE, variables, strict=True))
        with pytest.raises(InputError, match=r"(?s)--transpose G --transpose users.*--conjugate"):
            load_channels(path, array=names)
        channel = load_channel(path, array=names, transpose="all", conjugate="all", draws="first", draw=2)
        theirs = bs_user[2] + bs_irs[2] @ np.diag(REFLECTION.conj()) @ irs_user[2]
        np.testing.assert_allclose(channel.effective(REFLECTION), hermitian(theirs))

    @pytest.mark.parametrize("sizes", [{}, {"M": 1, "K": 1}])
    def test_simris(self, tmp_path, form, sizes):
        H, G, D = random_arrays(NO_EVE, draws=(5,), **sizes).values()
        path = write(tmp_path, form, {"H": last(H), "G": last(G), "D": last(D)})
        with pytest.raises(InputError, match=r"(?s)users is missing.*H \(8×.×5\).*--array"):
            load_channels(path)
        with pytest.raises(InputError, match="G is missing"):
            load_channels(path, array={"users": "G"})
        channel = load_channel(
            path, array={"G": "H", "users": "G", "direct_users": "D"}, draws="last", draw=2
        )
        np.testing.assert_allclose(channel.effective(REFLECTION), G[2] @ np.diag(REFLECTION) @ H[2] + D[2])


def offered(path, **options):
    """Return the keywords for each reading that the refusal offers."""
    with pytest.raises(InputError) as refusal:
        load_channels(path, **options)
    readings = []
    for line in str(refusal.value).split("\n  ")[1:]:
        keywords = {"array": {}, "axes": {}, "transpose": []} | {
            key: value.copy() if isinstance(value, dict) else value for key, value in options.items()
        }
        for flag, value in re.findall(r"--(\w+) (\S+)", line.partition("(")[0]):
            if "=" in value:
                keywords[flag].update([value.split("=")])
            elif flag == "transpose":
                keywords[flag].append(value)
            else:
                keywords[flag] = value
        if line.startswith("--"):
            readings.append(keywords)
    return readings


ONE, OTHER = random_arrays(), random_arrays(seed=1)
UNCLEAR = {
    "two structs": ({"before": ONE, "after": OTHER}, {}, 2),
    "a struct and the top level": (ONE | {"old": OTHER}, {}, 2),
    "two letter cases": (ONE | {"g": OTHER["G"]}, {}, 2),
    "draws on either side": (random_arrays(draws=(4,), M=4, N=4, K=4), {}, 2),
    "a row and a column": ({"G": np.ones((1, 8)), "users": np.ones((8, 1))}, {}, 2),
    "a square under another name": ({"H": np.eye(3), "users": np.ones((2, 3))}, {"array": {"G": "H"}}, 2),
    "transposed": (ONE | {"users": ONE["users"].T}, {}, 1),
    "transposed, and not a stack of vectors": ({"G": np.ones((8, 3)), "users": np.ones((8, 3))}, {}, 2),
    "two structs, one without Eve": ({"a": ONE, "b": random_arrays(("G", "users"), N=5)}, {}, 2),
    "permuted": (random_arrays(CASCADED) | {"cascaded_users": np.ones((8, 3, 2))}, {}, 1),
    "one G for all draws": (random_arrays(draws=(5,)) | {"G": ONE["G"]}, {}, 1),
    "shared or a stack of vectors": (
        {"G": np.ones((5, 8, 3)), "users": np.ones((5, 8))},
        {"draws": "first"},
        2,
    ),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_a_refusal_offers_options_that_work(tmp_path, case):
    variables, options, count = UNCLEAR[case]
    path = write(tmp_path, "v7", variables)
    readings = offered(path, **options)
    assert len(readings) == count
    for keywords in readings:
        assert load_channels(path, **keywords)


def test_a_struct_is_picked_by_name(tmp_path):
    assert_holds(load_channel(write(tmp_path, "v7", {"before": ONE, "after": OTHER}), struct="AFTER"), OTHER)


def test_axes_gives_any_stored_order(tmp_path):
    stack = random_arrays(CASCADED[:1], draws=(3,), M=3, N=3, K=3)["cascaded_users"]
    for order in itertools.permutations(range(4)):
        path = write(tmp_path, "v5", {"C": stack.transpose(order)})
        letters = "".join("DKNM"[axis] for axis in order)
        channel = load_channel(path, array={"cascaded_users": "C"}, axes={"cascaded_users": letters}, draw=1)
        assert_holds(channel, {"cascaded_users": stack[1]})


def test_one_npy_file_for_each_array(tmp_path):
    for name, array in ONE.items():
        np.save(tmp_path / f"{name}.npy", np.asfortranarray(array).astype(">c16"))
    others = {name: tmp_path / f"{name}.npy" for name in ONE if name != "G"}
    assert_holds(load_channel(tmp_path / "G.npy", array=others), ONE)


def test_both_forms_in_one_file_need_a_choice(tmp_path):
    cascaded = random_arrays(CASCADED)
    path = write(tmp_path, "npz", ONE | cascaded)
    with pytest.raises(InputError, match=r"(?s)both given.*--array"):
        load_channel(path)
    assert_holds(load_channel(path, array={"cascaded_users": "cascaded_users"}), cascaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transposed": "G"}, "Did you mean 'transpose'"),
        ({"conjugate": "user"}, "Did you mean 'users'"),
        ({"conjugate": "cascaded_eve"}, "no such array"),
        ({"array": {"users": "Hr"}}, r"no variable Hr\. The file holds G \(8×3\)"),
        ({"array": "users=Hr"}, "array must map"),
        ({"axes": {"G": "NK"}}, "letters of NM"),
        ({"axes": {"G": "MN"}, "transpose": "G"}, "both name G"),
        ({"draws": "middle"}, "first or last"),
        ({"draw": -1}, "whole number"),
        ({"struct": "lab"}, "no struct lab"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load_channel(write(tmp_path, "npz", ONE), **options)


def test_real_and_imaginary_parts_do_not_pass_for_two_draws(tmp_path):
    parts = {name: np.stack([each.real, each.imag], axis=-1) for name, each in random_arrays().items()}
    path = write(tmp_path, "npz", parts)
    with pytest.raises(InputError, match=r"last axis could be two draws, or the real and imaginary"):
        load_channels(path)
    assert len(load_channels(path, draws="last")) == 2


def test_the_advice_for_a_surface_of_one_element_works(tmp_path):
    path = write(tmp_path, "npz", {"G": np.ones((1, 3)), "users": np.array([[1.0, 2.0]])})
    with pytest.raises(InputError, match=r"--axes G=NM --transpose users  \(M=3, N=1, K=2\)"):
        load_channel(path)
    assert load_channel(path, axes={"G": "NM"}, transpose=["users"]).users.tolist() == [[1], [2]]


def test_the_reading_says_when_only_the_users_have_direct_paths(tmp_path):
    def reading(*names):
        path = write(tmp_path, "npz", random_arrays(names))
        return " ".join(read_channel_file(path, LoadOptions()).reading)

    assert "only if Eve has no direct path" in reading(*NO_EVE, "eve")
    assert "Eve" not in reading(*NO_EVE, "eve", "direct_eve") + reading(*NO_EVE)
