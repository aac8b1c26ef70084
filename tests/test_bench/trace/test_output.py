import shutil
from pathlib import Path

import pytest

from hetcast_bench import LogNetwork, convert_log
from hetcast_bench.trace import plot
from hetcast_gym import InputError, load_scenario

RELEASED = Path(__file__).parents[2] / "release/6624e09/log"


@pytest.fixture
def convert(tmp_path, monkeypatch):
    """Convert one of many logs that all give one shape of network."""
    monkeypatch.setattr(plot, "draw_traffic", lambda *_: None)

    def run(number, **options):
        rows = [f"{t},/page{t * t // number % 5},u{t % 7}" for t in range(200)]
        (tmp_path / "log.csv").write_text("\n".join(["time,url,user", *rows]))
        convert_log(tmp_path / "log.csv", tmp_path / "out", LogNetwork(contents=2), **options)
        return load_scenario(tmp_path / "out/replay.toml")

    return run


@pytest.mark.parametrize("renames", range(1, 5))
def test_a_killed_conversion_never_mixes_two_logs(convert, tmp_path, monkeypatch, renames):
    whole, replace, left = [convert(2), convert(3)], Path.replace, iter(range(renames))

    def until_killed(path, target):
        if target.parent.name == "out" and next(left, None) is None:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Path, "replace", until_killed)
        convert(2)
    if renames == 2:
        with pytest.raises(InputError, match="other requests"):
            load_scenario(tmp_path / "out/replay.toml")
    else:
        assert load_scenario(tmp_path / "out/replay.toml") in whole
    assert convert(2) == whole[0] != whole[1]


@pytest.mark.parametrize(
    ("name", "released"),
    [("replay.toml", True), ("fitted.toml", True), ("fitted.toml", False), ("contents.csv", False)],
)
def test_an_edited_file_is_overwritten_only_if_asked(convert, tmp_path, name, released):
    if released:
        shutil.copytree(RELEASED, tmp_path / "out", copy_function=shutil.copyfile)
    else:
        convert(2)
    edited = tmp_path / "out" / name
    text = edited.read_text().replace("weight = 3", "weight = 5").replace("page", "my page")
    edited.write_text(text)
    with pytest.raises(InputError, match=f"{name}.*--overwrite"):
        convert(3)
    assert edited.read_text() == text
    assert convert(3, overwrite=True).network.weight == 3


def test_a_folder_without_a_record_of_checksums_needs_overwrite(convert, tmp_path):
    shutil.copytree(RELEASED, tmp_path / "out", copy_function=shutil.copyfile)
    with pytest.raises(InputError, match="--overwrite"):
        convert(2)
    assert convert(2, overwrite=True).network.shape == (3, 2)
