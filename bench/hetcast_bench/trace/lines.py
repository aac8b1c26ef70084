"""Decoding a text log, and reading its lines in chunks."""

import codecs
import io
from collections.abc import Generator
from typing import Any

import polars as pl

from hetcast_bench.trace.containers import LogFile
from hetcast_gym import InputError
from hetcast_gym.support import marked_encoding, quoted

_CHUNK = 8_000_000  # Text is read this many characters at a time.
_LONGEST_LINE = 1_000_000

# The character for each byte that is not valid UTF-8. It follows Windows-1252, and Latin-1 for the
# bytes that Windows-1252 leaves undefined, so that different bytes stay different.
_LEGACY = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_legacy(error: Any) -> tuple[str, int]:
    return _LEGACY[error.object[error.start]], error.start + 1


codecs.register_error("hetcast-legacy", _as_legacy)


def read_lines(log: LogFile, encoding: str | None) -> Generator[pl.DataFrame, None, None]:
    """Yield the log's lines in data frames with the columns `line` (counted from 1) and `text`.

    Unless an encoding is given or detected, the text is read as UTF-8, and any invalid bytes as
    Windows-1252.
    """
    path, chosen = log.path, encoding or marked_encoding(log.head)
    if chosen is None and sum(byte < 9 for byte in log.head) > len(log.head) / 50:
        raise InputError(
            f"{path} is not a text file. Save it as CSV, give --encoding, or load it yourself and "
            "give the data frame to hetcast_bench.convert_log."
        )
    lenient = encoding is None and chosen in (None, "utf-8-sig")
    errors = "hetcast-legacy" if lenient else "strict"
    try:
        with log.open() as binary, io.TextIOWrapper(binary, chosen or "utf-8", errors) as file:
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
