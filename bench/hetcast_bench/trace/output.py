"""Putting a conversion's files into its folder: together, and never over a user's edits."""

import hashlib
import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import tomli_w

from hetcast_gym import InputError
from hetcast_gym.support import claimed, read_json, replacing_all, write_json

# In this order: a scenario that has taken its place notices requests that have not yet.
FILES = (
    "replay.toml",
    "replay.requests.npz",
    "fitted.toml",
    "contents.csv",
    "traffic.png",
    "trace.json",
)
_EDITABLE = "replay.toml", "fitted.toml", "contents.csv"
_RECORD = ".written.json"  # the checksums of what conversions wrote here


def publish(staged: Path, folder: Path, *, overwrite: bool) -> None:
    """Copy the files in `staged` to `folder`."""
    with claimed(folder, "converting a log"):
        if not overwrite:
            refuse_edits(folder)
        names = [name for name in FILES if (staged / name).exists()]
        with replacing_all([folder / name for name in names]) as scratches:
            for name, scratch in zip(names, scratches, strict=True):
                shutil.copyfile(staged / name, scratch)
            # The old files too: after a kill, some of each are here, and none is an edit.
            known = [*_checksums(staged).values(), *_checksums(folder).values()]
            write_json(folder / _RECORD, {"checksums": known})


def refuse_edits(folder: Path) -> None:
    present = _checksums(folder)
    try:
        known = read_json(folder / _RECORD, ["checksums"])["checksums"]
        edited = [name for name, checksum in present.items() if checksum not in known]
    except (InputError, TypeError):
        edited = [name for name in present if not _looks_unedited(folder, name)]
    if edited:
        raise InputError(
            f"{folder} holds {' and '.join(edited)} with changes that would be lost. Choose "
            "another folder, or give --overwrite."
        )


def _checksums(folder: Path) -> dict[str, str]:
    paths = (folder / name for name in _EDITABLE)
    return {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in paths if p.is_file()}


def _looks_unedited(folder: Path, name: str) -> bool:
    """For a folder with no record. A conversion writes trace.json last, and both scenarios in one
    form and with one network."""
    with suppress(OSError, ValueError):
        if (folder / name).stat().st_mtime > (folder / "trace.json").stat().st_mtime + 2:
            return False
        if not name.endswith(".toml"):
            return True
        texts = {each: (folder / each).read_text("utf-8") for each in _EDITABLE[:2]}
        replay, fitted = (
            tomllib.loads(text) | {"name": "", "replay": ""} for text in texts.values()
        )
        return replay == fitted and tomli_w.dumps(tomllib.loads(texts[name])) == texts[name]
    return False
