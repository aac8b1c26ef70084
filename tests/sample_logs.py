"""One invented log, and ways to write it."""

import csv
import io
from datetime import datetime, timedelta, timezone

import numpy as np

from hetcast_bench import LogNetwork

START = 1_700_000_000
URLS = ["/a,b", "/café", "/c;d", "/e?x=1", "/f", "/g"]
rng = np.random.default_rng(0)
REQUESTS = [
    (
        START + 3 * k + int(rng.integers(3)) * (k > 0),
        f"usé{rng.integers(15)}",
        URLS[rng.choice(6, p=np.arange(6, 0, -1) / 21)],
    )
    for k in range(300)
]
NETWORK = LogNetwork(slot_seconds=10, contents=4)
HEADER = ["time", "user", "url"]


def stamp(pattern, hours=0):
    return lambda t: datetime.fromtimestamp(t, timezone(timedelta(hours=hours))).strftime(pattern)


def table(delimiter=",", header=HEADER, time=str, tail=(), requests=REQUESTS, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n"} | dialect)
    writer.writerows([header] * bool(header) + [[time(t), *rest, *tail] for t, *rest in requests])
    return text.getvalue()


def common_log(tail=""):
    when = stamp("%d/%b/%Y:%H:%M:%S %z", -4)
    return "".join(
        f'{u} - - [{when(t)}] "GET {c}{" HTTP/1.0" * (t % 5 > 0)}" 200 5{tail}\n'
        for t, u, c in REQUESTS
    )
