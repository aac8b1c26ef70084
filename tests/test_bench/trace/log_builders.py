"""Sample logs that several of the tests in this folder share."""

import gzip
import io
import json
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
from backports import zstd

from sample_logs import HEADER, REQUESTS, START, stamp, table

FRAME = pl.DataFrame(REQUESTS, schema=HEADER, orient="row")
IN_UTC = pl.from_epoch("time")
MOMENTS = IN_UTC.dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
CSV = table().encode()


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def parquet(frame):
    frame.write_parquet(packed := io.BytesIO())
    return packed.getvalue()


def json_lines(row, between="\n"):
    return between.join(json.dumps(row(*request)) for request in REQUESTS)


def w3c(fields, requests, between=" "):
    day, clock = stamp("%Y-%m-%d"), stamp("%H:%M:%S")
    rows = [
        {"date": day(t), "time": clock(t), "c-ip": user, "cs-uri-stem": url}
        for t, user, url in requests
    ]
    head = f"#Software: IIS\n#Date: {day(START)} {clock(START)}\n#Fields: {fields}\n"
    return head + "".join(
        between.join(row.get(name, "200") for name in fields.split()) + "\n" for row in rows
    )


FIELDS, OTHER_FIELDS = "date time c-ip cs-uri-stem", "date time sc-status cs-uri-stem s-port c-ip"
FORMS = {
    "windows ticks": table(time=lambda t: (t + 11_644_473_600) * 10**7),
    ".net ticks": table(time=lambda t: (t + 62_135_596_800) * 10**7),
    "unix ticks": table(time=lambda t: t * 10**7),
    "nanoseconds": table(time=lambda t: t * 10**9),
    "day first": table(time=stamp("%d.%m.%Y %H:%M:%S")),
    "month first": table(time=stamp("%m/%d/%Y %I:%M:%S %p")),
    "day first, two columns": "date," + table(time=stamp("%d/%m/%Y_%H:%M:%S")).replace("_", ","),
    "request lines": table(
        header=["time", "host", "request"],
        requests=[
            (t, u, f"{'GET' if t % 3 else 'HEAD'} {c} HTTP/1.{t % 2}") for t, u, c in REQUESTS
        ],
    ),
    "request lines, no header": table(
        "\t", None, requests=[(t, u, f"GET {c} HTTP/2") for t, u, c in REQUESTS]
    ),
    "typed header": table("\t", ["timestamp:float", "user_id:token", "item_id:token"]),
    "types in brackets": table(header=["time (int64)", "user [string]", "url (string)"]),
    "a database's types": table(header=["time:BIGINT", "user_id:ID", "url:varchar(255)"]),
    "beside a release date and a length": table(
        header=[*HEADER, "released", "length"], tail=["2010-01-01", "3:30"]
    ),
    "some request lines": table(
        requests=[(t, u, c if t % 5 else f"GET {c} HTTP/1.1") for t, u, c in REQUESTS]
    ),
    "double colons": table("\t").replace("\t", "::"),
    "w3c with a date": w3c(FIELDS, REQUESTS),
    "w3c whose fields change": w3c(FIELDS, REQUESTS[:9])
    + w3c(OTHER_FIELDS, REQUESTS[9:200])
    + w3c(FIELDS, REQUESTS[200:]),
    "w3c with an empty first part": w3c(OTHER_FIELDS, []) + w3c(FIELDS, REQUESTS),
    "w3c with tabs": w3c(FIELDS, REQUESTS[:99], "\t") + w3c(OTHER_FIELDS, REQUESTS[99:], "\t"),
    "squid": "".join(
        f"{t}.000 {t % 999:6} {u} TCP_MISS/200 512 GET {c} - HIER_DIRECT/192.0.2.1 text/html\n"
        for t, u, c in REQUESTS
    ),
    "json lines": json_lines(lambda t, u, c: {"url": c, "tags": [1], "ts": t + 0.0, "user": u}),
    "nested json": json_lines(
        lambda t, u, c: {
            "@timestamp": stamp("%Y-%m-%dT%H:%M:%SZ")(t),
            "client": {"ip": u},
            "http": {"it's": {"path": c}, "status": 200},
        },
        "\r\n\r\n",
    ),
    "a json array": "[\n"
    + json_lines(lambda *row: dict(zip(HEADER, row, strict=True)), ",\n")
    + "\n]",
    "zstd in two frames": zstd.compress(CSV[:999]) + zstd.compress(CSV[999:]),
    "zip from a mac": zipped({"logs/": b"", "logs/a.csv": CSV, "__MACOSX/logs/._a.csv": b"\0"}),
    "tar": tarred({"a.csv": CSV}),
    "gzip in tar in zstd": zstd.compress(tarred({"a.csv.gz": gzip.compress(CSV)})),
    "parquet": parquet(FRAME.with_columns(MOMENTS, tags=[1, 2])),
    "parquet with bytes": parquet(
        FRAME.with_columns(pl.col("url").cast(pl.Binary), trace=pl.lit(b"\xff\xfe"))
    ),
    "nested parquet in zip": zipped(
        {"a": parquet(FRAME.select("time", r=pl.struct("url", "user")))}
    ),
    "polars": FRAME.with_columns(pl.col("url").cast(pl.Categorical)),
    "lazy": FRAME.lazy().with_columns(date=IN_UTC.dt.date(), time=IN_UTC.dt.time()),
    "pandas": pd.DataFrame(REQUESTS, columns=HEADER),
    "pandas with a column as its index": pd.DataFrame(REQUESTS, columns=HEADER).set_index(
        "time", drop=False
    ),
    "pandas with an index": pd.DataFrame(REQUESTS, columns=HEADER)
    .assign(time=lambda rows: pd.to_datetime(rows["time"], unit="s", utc=True))
    .set_index("time"),
}
ADDRESSED = [(t, f"192.0.2.{user[3:]}", url) for t, user, url in REQUESTS]
rng = np.random.default_rng(0)
LONG_TAIL = [(START + k, f"u{k % 9}", f"/{rng.integers(300)}") for k in range(6000)]


def rows(make):
    return "".join(f"{1710000000 + 3 * k}{make(k)}\n" for k in range(120))
