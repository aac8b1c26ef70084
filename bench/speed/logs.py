"""Measure the time and peak memory of `convert_log` on each form of log, at two sizes."""

import gzip
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from measure import seconds, with_peak

from hetcast_bench import convert_log

SIZES = 300_000, 3_000_000


def write_logs(folder: Path, rows: int) -> None:
    """Write the same unsorted requests in each form, with a user for every ten of them."""
    rng = np.random.default_rng(0)
    numbers = pl.DataFrame(
        {
            "time": 1_700_000_000 + rng.integers(30 * 86_400, size=rows),
            "user": rng.integers(rows // 10, size=rows),
            "url": rng.zipf(1.1, rows) % (rows // 2),
        }
    )
    log = numbers.with_columns(
        user=pl.format("host{}.example", "user"), url=pl.format("/videos/{}.mp4", "url")
    )
    stamp = pl.from_epoch("time").dt.strftime

    def write_lines(name: str, header: str, line: str, time: pl.Expr) -> None:
        lines = log.select(pl.format(line, time, "user", "url").alias(header))
        lines.write_csv(folder / name, include_header=bool(header), quote_style="never")

    log.write_csv(folder / "plain.csv")
    log.write_ndjson(folder / "lines.json")
    log.with_columns(pl.from_epoch("time")).write_parquet(folder / "dated.parquet")
    log.with_columns(stamp("%FT%TZ")).write_csv(folder / "quoted-iso.csv", quote_style="always")
    log.with_columns(stamp("%m/%d/%Y %r")).write_csv(folder / "month-first.csv")
    write_lines("w3c.log", "#Fields: date time c-ip cs-uri-stem", "{} {} {}", stamp("%F %T"))
    write_lines("squid.log", "", "{}.000 9 {} TCP_HIT/200 512 GET {} - NONE/- -", pl.col("time"))
    when = stamp("%d/%b/%Y:%T +0000")
    common = log.select(pl.format('{} - - [{}] "GET {} HTTP/1.1" 200 512', "user", when, "url"))
    common.write_csv(folder / "common.log", include_header=False, quote_style="never")

    records = np.ones(rows, "<u4, <u8, <u4, <i8")
    records["f0"], records["f1"] = numbers["time"], numbers["url"]
    records.tofile(folder / "oracleGeneral.bin")
    plain = (folder / "plain.csv").read_bytes()
    (folder / "utf-16.csv").write_bytes(plain.decode().encode("utf-16"))
    (folder / "gzip.csv.gz").write_bytes(gzip.compress(plain, compresslevel=1))
    for packing in ("zip", "gztar"):
        shutil.make_archive(str(folder / packing), packing, folder, "plain.csv")


def converted(log: Path) -> float:
    return seconds(partial(convert_log, log, log.with_suffix(".out")))


def main() -> None:
    for rows in SIZES:
        with tempfile.TemporaryDirectory() as scratch:
            with_peak(write_logs, Path(scratch), rows)
            for log in sorted(Path(scratch).iterdir()):
                taken, peak = with_peak(converted, log)
                size = f"{rows:,} rows, {log.stat().st_size / 1e6:.0f} MB"
                print(f"{log.name}, {size}: {taken:.1f} s, {peak:.2f} GB")


if __name__ == "__main__":
    main()
