"""File helpers: atomic writes, versioned JSON, CSV and .npz files, and encoding detection."""

import csv
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hetcast_gym.support.errors import InputError, printable, quoted
from hetcast_gym.support.folders import scratch_beside

FORMAT_VERSION = 1
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
PathLike = str | os.PathLike[str]


@contextmanager
def replacing_all(paths: Sequence[PathLike]) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `paths`, to write the files atomically.

    If the block succeeds, the temporary files are renamed to `paths`, in order. Otherwise they are
    deleted.
    """
    targets = [Path(path) for path in paths]
    for target in targets:
        if target.is_dir():
            raise InputError(f"{target} is a folder; give the name of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
    scratches = [scratch_beside(target) for target in targets]
    try:
        yield scratches
        for scratch in scratches:
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
        for scratch, target in zip(scratches, targets, strict=True):
            scratch.replace(target)
    except OSError as error:
        # The error names a temporary file or no file, so report the path that the user gave
        # instead.
        meant = {str(scratch): target for scratch, target in zip(scratches, targets, strict=True)}
        if error.errno is not None and (error.filename is None or str(error.filename) in meant):
            begun = [target for scratch, target in meant.items() if Path(scratch).exists()]
            target = meant.get(str(error.filename), (begun or targets)[-1])
            raise OSError(error.errno, error.strerror, str(target)) from None
        raise
    finally:
        for scratch in scratches:
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    with replacing_all([path]) as (scratch,):
        yield scratch


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode())


def json_text(document: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **document}, indent=1) + "\n"


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Format the rows as CSV, with a header and a last column for the format version.

    Text that a spreadsheet would run as a formula is prefixed with an apostrophe.
    """

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + printable(cell)
        return printable(cell)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer.writerow([*columns, "format_version"])
    writer.writerows([*map(inert, map(row.get, columns)), FORMAT_VERSION] for row in rows)
    return text.getvalue()


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    write_text(path, json_text(document))


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    write_text(path, csv_text(rows))


def read_json(path: PathLike, keys: Iterable[str]) -> dict[str, Any]:
    """Read a file that `write_json` wrote, and check its version and that it has all `keys`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    return _checked(path, document, keys)


def _checked(path: PathLike, document: Any, keys: Iterable[str]) -> dict[str, Any]:
    if not isinstance(document, dict) or "format_version" not in document:
        raise InputError(f"{path} is damaged, or not a HetCast file: it has no format_version.")
    if document["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {quoted(document['format_version'])}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade hetcast-gym."
        )
    if missing := [key for key in keys if key not in document]:
        raise InputError(f"{path} is damaged: it lacks {', '.join(missing)}.")
    return document


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write an .npz file of plain arrays, with a JSON header that says what it holds."""
    text = json.dumps({"format_version": FORMAT_VERSION, "kind": kind, **header})
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


@contextmanager
def open_archive(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    """Yield the header and the lazily read arrays of an .npz file that `write_archive` wrote.

    A missing or damaged file raises `InputError`, even if the block is what finds the damage.
    """
    try:
        with Path(path).open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = _checked(path, json.loads(arrays["header"].tobytes()), ["kind"])
                if header["kind"] != kind:
                    raise ValueError(f"it holds {quoted(header['kind'])}")
                yield header, arrays
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing.") from None
    except (
        *(OSError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError),
        *(ValueError, KeyError, TypeError, MemoryError),
    ) as error:
        raise InputError(f"{path} is damaged, or not a HetCast {kind} file: {error}") from None


def encoding_of(content: bytes) -> str | None:
    """Return the Unicode or Western encoding in which `content` is text, or None if it is not."""
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1).best()
    return None if best is None else best.encoding
