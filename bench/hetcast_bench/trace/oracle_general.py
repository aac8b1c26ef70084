"""Reading oracleGeneral files, the binary format in which libCacheSim publishes cache traces."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from hetcast_bench.trace.containers import LogFile
from hetcast_bench.trace.table import Table, as_rows
from hetcast_gym import InputError
from hetcast_gym.support import Array

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next_access", "<i8")])
# Only these fields are read. `next_access` would reveal the future, and `size` is not needed
# because all contents have the same size in HetCast.
_NAMES = ["time", "id"]
_CHUNK = 500_000  # The file is read this many records at a time.


def _records(data: bytes) -> Array:
    return np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)


def is_oracle_general(log: LogFile) -> bool:
    """Guess whether a file is in the oracleGeneral format, which has no magic bytes.

    The test is that each `next_access` field is a plausible request number, or a code for "never".
    """
    records = _records(log.head[:4096])
    following, never = records["next_access"], np.iinfo(np.int64).max
    counts = ((following >= -2) & (following < 2**40)) | (following == never)
    return len(records) > 1 and bool(counts.all() and following.any())


def oracle_general_table(log: LogFile) -> Table:
    def as_text(data: bytes, wanted: Mapping[str, int]) -> pl.DataFrame:
        columns = {role: _records(data)[_NAMES[k]].copy() for role, k in wanted.items()}
        return pl.DataFrame(columns).cast(pl.String)

    def chunks(wanted: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        with log.open() as binary:
            first = 1
            while data := binary.read(_CHUNK * _RECORD.itemsize):
                if len(data) % _RECORD.itemsize:
                    raise InputError(f"{log.path} is cut short: it ends inside a record.")
                # Skip records of size 0, as libCacheSim does.
                empty = pl.Series(_records(data)["size"] == 0)
                yield as_rows(as_text(data, wanted), first).with_columns(ignored=empty)
                first += _CHUNK

    sample = [column.to_list() for column in as_text(log.head, {"time": 0, "id": 1})]
    defaults = {"time": "time", "content": "id", "time_format": "seconds"}
    return Table("oracleGeneral", _NAMES, sample, chunks, defaults=defaults)
