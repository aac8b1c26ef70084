"""Writing a converted log's files to their folder as one set, without overwriting users' edits."""

import hashlib
import shutil
from pathlib import Path

from hetcast_gym import InputError
from hetcast_gym.support import claimed, read_json, replacing_all, write_json

# Files are replaced in this order. replay.toml holds the checksum of replay.requests.npz, so if the
# process is killed between the two, loading the scenario detects the mismatch.
FILES = (
    "replay.toml",
    "replay.requests.npz",
    "fitted.toml",
    "contents.csv",
    "traffic.png",
    "trace.json",
)
_EDITABLE = "replay.toml", "fitted.toml", "contents.csv"
# This file records the checksums of the generated files, so that later edits can be detected.
_RECORD = ".written.json"


def publish(staged: Path, folder: Path, *, overwrite: bool) -> None:
    """Copy the converted files from the temporary folder `staged` to `folder`."""
    with claimed(folder, "converting a log"):
        if not overwrite:
            refuse_edits(folder)
        names = [name for name in FILES if (staged / name).exists()]
        with replacing_all([folder / name for name in names]) as scratches:
            for name, scratch in zip(names, scratches, strict=True):
                shutil.copyfile(staged / name, scratch)
            # Record the old files' checksums too. If the process is killed midway, the folder holds
            # both old and new files, and neither should count as edited.
            known = [*_checksums(staged).values(), *_checksums(folder).values()]
            write_json(folder / _RECORD, {"checksums": known})


def refuse_edits(folder: Path) -> None:
    """Raise `InputError` if the folder has files that were edited after a conversion wrote them."""
    present = _checksums(folder)
    try:
        known = read_json(folder / _RECORD, ["checksums"])["checksums"]
        edited = [name for name, checksum in present.items() if checksum not in known]
    except (InputError, TypeError):  # Without the record, any file may have been edited.
        edited = list(present)
    if edited:
        raise InputError(
            f"{folder} holds {' and '.join(edited)}, which may have changes that would be "
            "lost. Choose another folder, or give --overwrite."
        )


def _checksums(folder: Path) -> dict[str, str]:
    paths = (folder / name for name in _EDITABLE)
    return {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in paths if p.is_file()}
