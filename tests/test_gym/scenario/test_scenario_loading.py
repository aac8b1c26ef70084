"""Loading a scenario by name or from a file."""

import pytest

from hetcast_gym import InputError, load_scenario

TOML = """# Café network
contents = 3
zipf = 0.75
weight = 3
queue_limit = 10
[macro]
users = 2
power = 4
[[small_cells]]
users = 2
cache_size = 1
power = 2
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_load_in_any_common_encoding_and_line_ending(tmp_path, encoding, newline):
    (tmp_path / "mine.toml").write_bytes(TOML.replace("\n", newline).encode(encoding))
    assert load_scenario(tmp_path / "mine.toml") == load_scenario("small")


def test_unknown_names_and_broken_files(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'small'"):
        load_scenario("smal")
    (tmp_path / "bad.toml").write_text("contents = 3\nzipf = 0,75\n")
    with pytest.raises(InputError, match=r"bad.toml: not valid TOML.*line 2"):
        load_scenario(tmp_path / "bad.toml")


def test_a_path_without_its_extension_gets_a_suggestion(tmp_path):
    (tmp_path / "village.toml").touch()
    with pytest.raises(InputError, match=r"Did you mean '.*village\.toml'"):
        load_scenario(tmp_path / "village")


def test_remembered_scenarios_follow_their_files_and_share_no_changes(tmp_path):
    path = tmp_path / "own.toml"
    for weight in (1, 2):
        load_scenario("tiny").replace(weight=weight).save(path)
        assert load_scenario(path).network.weight == weight
    for source in ("small", "random-3", path):
        first = load_scenario(source)
        name, first.name = first.name, "renamed"
        assert load_scenario(source).name == name
        assert load_scenario(source).network is first.network
    load_scenario("tiny").replace(layout={"macro": [0, 0], "cells": [[1, 1]]}).save(path)
    load_scenario(path).layout.cells[0][0] = 9
    assert load_scenario(path).layout.cells == [[1, 1]]
