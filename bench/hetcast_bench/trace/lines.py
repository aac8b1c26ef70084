"""A log's lines, in chunks, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import IO, Any

import polars as pl

from hetcast_gym import InputError
from hetcast_gym.support import marked_encoding, quoted

_CHUNK = 16_000_000  # characters
_LONGEST_LINE = 1_000_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}

# A legacy code page's bytes stay distinct under Latin-1 where Windows-1252 leaves a gap.
_LEGACY = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_legacy(error: Any) -> tuple[str, int]:
    return _LEGACY[error.object[error.start]], error.start + 1


codecs.register_error("hetcast-legacy", _as_legacy)


def read_lines(path: Path, encoding: str | None) -> Generator[pl.DataFrame, None, None]:
    """Frames of `line`, numbered from 1, and `text`. Bytes that are not UTF-8 are Windows-1252."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with _open(path) as binary:
            head = binary.read(4096)
        chosen = encoding or marked_encoding(head)
        binary_data = chosen is None and sum(byte < 9 for byte in head) > len(head) / 50
        if binary_data or head.startswith((b"PK\x03\x04", b"PAR1")):
            raise InputError(f"{path} is not a text file. Save it as CSV, or give --encoding.")
        lenient = encoding is None and chosen in (None, "utf-8-sig")
        errors = "hetcast-legacy" if lenient else "strict"
        with _open(path) as binary, io.TextIOWrapper(binary, chosen or "utf-8", errors) as file:
            first = 1
            while text := file.read(_CHUNK):
                rest = file.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE:
                    raise InputError(f"{path} has a line of over {_LONGEST_LINE:,} characters.")
                whole = (text + rest).replace("\ufeff", "").removesuffix("\n")
                lines = pl.Series("text", [whole]).str.split("\n")[0].alias("text")
                yield lines.to_frame().with_row_index("line", first)
                first += len(lines)
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is not a known text encoding.") from None
    except UnicodeError as error:
        raise InputError(f"{path} cannot be decoded ({error}). Give its --encoding.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read, or is cut short: {error}") from None


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        magic = file.read(6)
    opener = next((opener for mark, opener in _OPENERS.items() if magic.startswith(mark)), open)
    return opener(path, "rb")
