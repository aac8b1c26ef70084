import pytest

from hetcast_bench import LogFormat, convert_log
from hetcast_bench.trace import plot
from hetcast_gym import load_scenario
from sample_logs import NETWORK


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "draw_traffic", lambda *_: None)

    def run(content, network=NETWORK, **log_format):
        """`content` is a file's text or bytes, or a data frame."""
        log = content
        if isinstance(content, str | bytes):
            log = tmp_path / "log"
            log.write_bytes(content if isinstance(content, bytes) else content.encode())
        result = convert_log(log, tmp_path / "out", network, LogFormat(**log_format))
        return result, load_scenario(tmp_path / "out/replay.toml")

    return run


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "draw_traffic", lambda *_: None)

    def converted(content, **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return convert_log(
            tmp_path / "log", tmp_path / "out", log_format=LogFormat(**options), overwrite=True
        )

    return converted
