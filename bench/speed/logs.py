"""Measure the time and peak memory of `convert_log` on synthetic logs of ten million rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from measure import seconds, with_peak

from hetcast_bench import convert_log

ROWS = 10_000_000


def write_logs(folder: Path) -> None:
    rng = np.random.default_rng(0)
    numbers = {
        "time": 1_700_000_000 + rng.integers(30 * 86_400, size=ROWS),
        "user": rng.integers(1_000_000, size=ROWS),
        "url": rng.zipf(1.1, ROWS) % 5_000_000,
    }
    log = pl.DataFrame(numbers).with_columns(
        user=pl.format("host{}.example", "user"), url=pl.format("/videos/{}.mp4", "url")
    )
    log.write_csv(folder / "plain.csv")
    moment = pl.from_epoch("time").dt
    iso = log.with_columns(time=moment.strftime("%Y-%m-%dT%H:%M:%SZ"))
    iso.write_csv(folder / "quoted-iso.csv", quote_style="always")
    when = moment.strftime("%d/%b/%Y:%H:%M:%S +0000")
    common = log.select(pl.format('{} - - [{}] "GET {} HTTP/1.1" 200 512', "user", when, "url"))
    common.write_csv(folder / "common.log", include_header=False, quote_style="never")


def converted(log: Path) -> float:
    return seconds(partial(convert_log, log, log.with_suffix("")))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        with_peak(write_logs, Path(scratch))
        for log in sorted(Path(scratch).iterdir()):
            taken, peak = with_peak(converted, log)
            print(f"{log.name}, {log.stat().st_size / 1e6:.0f} MB: {taken:.1f} s, {peak:.2f} GB")


if __name__ == "__main__":
    main()
