"""Logs in libCacheSim's binary oracleGeneral format."""

import struct

import numpy as np
import pytest
from backports import zstd

from hetcast_gym import InputError
from sample_logs import REQUESTS, START, table


def oracle_general():
    records = np.zeros(300, [("t", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
    records["t"] = [t - START + 40_000 for t, _, _ in REQUESTS]
    records["id"] = [2**64 - 1 - sum(c.encode()) for _, _, c in REQUESTS]
    records["size"], records["next"] = 512, np.where(np.arange(300) % 7, np.arange(300) + 5, -1)
    return records


@pytest.mark.parametrize("pack", [bytes, zstd.compress])
def test_oracle_general(convert, pack):
    records = oracle_general()
    result, scenario = convert(pack(records.tobytes()))
    same = table(header=["time", "id"], requests=records[["t", "id"]].tolist())
    assert scenario == convert(same, time_format="seconds")[1]
    assert (result.requests, result.read_as["delimiter"]) == (300, "oracleGeneral")
    with pytest.raises(InputError, match="cut short"):
        convert(pack(records.tobytes()[:-5]))


def test_oracle_general_records_of_size_0_are_no_requests(read):
    records = (
        struct.pack("<IQIq", 3 * k, k % 5 + 10 * (k % 4 == 0), 100 * (k % 4 > 0), k + 5)
        for k in range(120)
    )
    result = read(b"".join(records))
    assert (result.requests, result.contents, result.ignored) == (90, 5, 30)
