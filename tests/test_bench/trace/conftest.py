from types import SimpleNamespace

import polars as pl
import pytest

from hetcast_bench import LogFormat, convert_log
from hetcast_bench.trace import plot
from hetcast_bench.trace.doubts import doubts
from hetcast_bench.trace.reader import read_log
from hetcast_gym import load_scenario
from sample_logs import NETWORK


def saved(content, folder):
    """Write a log's text or bytes to a file and return its path. A data frame is left as it is."""
    if not isinstance(content, str | bytes):
        return content
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "log"


@pytest.fixture
def parse(tmp_path):
    """Read a log, and give its ids as text and its warnings, without building scenarios."""

    def parsed(content, **log_format):
        with read_log(saved(content, tmp_path), LogFormat(**log_format)) as log:
            requests = log.requests
            for role in {"content", "user"} & set(requests.columns):
                hashes = requests[role].drop_nulls().unique()
                names = log.labels(role, hashes.to_list())
                requests = requests.with_columns(pl.col(role).replace_strict(hashes, names))
            return SimpleNamespace(**vars(log) | {"requests": requests, "warnings": doubts(log)})

    return parsed


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "draw_traffic", lambda *_: None)

    def run(content, network=NETWORK, **log_format):
        log = saved(content, tmp_path)
        result = convert_log(log, tmp_path / "out", network, LogFormat(**log_format))
        return result, load_scenario(tmp_path / "out/replay.toml")

    return run


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "draw_traffic", lambda *_: None)

    def converted(content, **options):
        log, log_format = saved(content, tmp_path), LogFormat(**options)
        return convert_log(log, tmp_path / "out", log_format=log_format, overwrite=True)

    return converted
