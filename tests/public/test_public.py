"""A program written against a release keeps working: nothing in public.txt may go."""

import pytest

from tests.public import inventory


def assert_all_there(group, found):
    listed = inventory.listed(group)
    assert listed
    assert sorted(listed - set(found)) == []


def test_python_names_and_arguments_stay():
    assert_all_there("python", inventory.python_names())


@pytest.mark.slow
def test_commands_and_flags_stay():
    assert_all_there("flag", inventory.flags())


@pytest.mark.slow
@pytest.mark.parametrize("group", inventory.RUNS)
def test_json_and_message_keys_stay(group, tmp_path):
    assert_all_there(group, inventory.RUNS[group](tmp_path))
