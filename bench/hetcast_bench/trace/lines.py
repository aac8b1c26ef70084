"""Decoding a text log, and reading its lines in chunks."""

import io
from collections.abc import Generator

import polars as pl

from hetcast_bench.trace.containers import LogFile
from hetcast_gym import InputError
from hetcast_gym.support import encoding_of, quoted

_CHUNK = 8_000_000  # Text is read this many characters at a time.
_LONGEST_LINE = 1_000_000
_NOT_ASCII = bytes(range(128, 256))


def read_lines(log: LogFile, encoding: str | None) -> Generator[pl.DataFrame, None, None]:
    """Yield the log's lines in data frames with the columns `line` (counted from 1) and `text`.

    Unless an encoding is given, any later bytes that do not fit the one detected are escaped, so
    that different ids stay different.
    """
    # The head may end inside a character of several bytes.
    path, chosen = log.path, encoding or encoding_of(log.head.rstrip(_NOT_ASCII))
    if chosen is None:
        raise InputError(
            f"{path} is not a text file. Save it as CSV, give --encoding, or load it yourself and "
            "give the data frame to hetcast_bench.convert_log."
        )
    errors = "strict" if encoding else "backslashreplace"
    try:
        with log.open() as binary, io.TextIOWrapper(binary, chosen, errors) as file:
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
