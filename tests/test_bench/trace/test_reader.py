"""Every format of log gives the same requests as plain CSV. Broken rows are reported."""

import bz2
import csv
import gzip
import json
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest
from backports import zstd
from log_builders import (
    ADDRESSED,
    CSV,
    FIELDS,
    FORMS,
    FRAME,
    json_lines,
    parquet,
    rows,
    tarred,
    w3c,
    zipped,
)

from hetcast_bench.trace import binary, reader
from hetcast_bench.trace import text as text_logs
from hetcast_gym import InputError
from sample_logs import HEADER, REQUESTS, START, common_log, stamp, table

VARIANTS = {
    "tabs": table("\t"),
    "semicolons": table(";"),
    "spaces": table(" "),
    "aligned spaces": table(" ").replace(" ", "   "),
    "spaces and a spaced time": table(" ", time=stamp("%Y-%m-%d %H:%M:%S")).replace('"', ""),
    "date and time columns": "date," + table(time=stamp("%Y-%m-%d_%H:%M:%S")).replace("_", ","),
    "w3c": "#Version: 1.0\n#Fields: date time c-ip cs-uri-stem\n"
    + table(" ", None, stamp("%Y-%m-%d_%H:%M:%S")).replace("_", " "),
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "spaces after delimiters": table("\t").replace("\t", "\t "),
    "common log": common_log(),
    "combined log": "Access log\n" + common_log(' "-" "Agent/1.0 (a; b)"'),
    "gzip": gzip.compress(table().encode()),
    "bzip2 of utf-16": bz2.compress(table("\t").encode("utf-16")),
    "bom": table().encode("utf-8-sig"),
    "utf-16 without a mark": table().encode("utf-16-le"),
    "legacy": table().encode("cp1252"),
    "windows lines": table(lineterminator="\r\n"),
    "old mac lines": table(lineterminator="\r"),
    "no header": table(header=None),
    "no header, spaces, a title": "Requests to our site\n" + table(" ", header=None),
    "no header, a month first": table("\t", None, stamp("%b %d, %Y %I:%M:%S %p")),
    "squid with tabs": FORMS["squid"].replace(" ", "\t"),
    "w3c in lower case": w3c(FIELDS, REQUESTS).lower(),
    "no header, a title": "Requests\n\n" + table(";", header=None),
    "other names": table(header=[" Time Stamp", "Client IP", "Content_ID"]),
    "a commented header": "# " + table(),
    "titles and comments": "Report, by time\n# note\n\n"
    + table().replace("\n17000003", "\n,,\n\n#x\n17000003")
    + "\n",
    "a repeated header": table(requests=REQUESTS[:99]) + table(requests=REQUESTS[99:]),
    "a second header in another order": table(requests=REQUESTS[:99])
    + table(header=["TIME", "URL", "USER"], requests=[(t, c, u) for t, u, c in REQUESTS[99:]]),
    "a title with a date": "Exported,2024-01-31 10:00\n" + table(),
    "an email's dates": table(time=stamp("%a, %d %b %Y %H:%M:%S GMT")),
    "the month's name first": table(time=stamp("%B %d, %Y %I:%M:%S %p")),
    "an optional last field": table(
        header=[*HEADER, "agent"],
        requests=[(t, u, c, *["Agent (a; b)"] * (t % 3 > 0)) for t, u, c in REQUESTS],
    ),
    "trailing fields": table(tail=["", ""]),
    "extra columns": table(header=[*HEADER, "bytes"], tail=["1234567890"]),
    "milliseconds": table(time=lambda t: t * 1000),
    "decimal commas": table(";", time=lambda t: f"{t},0"),
    "iso": table(time=stamp("%Y-%m-%dT%H:%M:%SZ")),
    "iso in mixed zones": table(
        time=lambda t: datetime.fromtimestamp(t, timezone(timedelta(hours=t % 3))).isoformat(
            " ", "milliseconds"
        )
    ),
    "compact": table(time=stamp("%Y%m%d%H%M%S")),
    "compact date and time columns": "date," + table(time=stamp("%Y%m%d_%H%M%S")).replace("_", ","),
    "relative": table(time=lambda t: t - START),
    "unsorted": table(requests=REQUESTS[::-2] + REQUESTS[::2]),
}
CLF = stamp("%d/%b/%Y:%H:%M:%S +0000")


def common(before):
    return "".join(f'{before(t, u)} [{CLF(t)}] "GET {c} HTTP/1.1" 200 5\n' for t, u, c in ADDRESSED)


def zeek(requests, order=(0, 1, 2, 3, 4)):
    rows = [("ts", "uid", "id.orig_h", "host", "uri")]
    rows += [(f"{t}.000000", f"C{t}", u, "a.example", c) for t, u, c in requests]
    names, *rows = ("\t".join(row[k] for k in order) + "\n" for row in rows)
    types = "#types\ttime\tstring\taddr\tstring\tstring\n"
    return f"#separator \\x09\n#path\thttp\n#fields\t{names}{types}{''.join(rows)}#close\t2024\n"


def addressed(**keywords):
    return table(requests=ADDRESSED, **keywords)


HAPROXY = "".join(
    f"Mar 14 09:00:17 lb haproxy[7]: {u}:{t % 50000} [{stamp('%d/%b/%Y:%H:%M:%S.000')(t)}] fe "
    f'"GET {c} HTTP/1.1"\n'
    for t, u, c in ADDRESSED
)
SERVER_FORMS = {
    "a virtual host": (common(lambda t, u: f"site{t % 2}.example:443 {u} - -"), {}),
    "a virtual host, second": (common(lambda t, u: f"{u} a.example - -"), {}),
    "a virtual host, no identity": (common(lambda t, u: f"site{t % 2}.example {u} -"), {}),
    "zeek as JSON": (
        "\n".join(
            json.dumps({"ts": t, "uid": f"C{t}", "id.orig_h": u, "uri": c}) for t, u, c in ADDRESSED
        ),
        {},
    ),
    "milliseconds, compact": (addressed(time=stamp("%Y%m%d%H%M%S000")), {}),
    "three digits for %f": (
        addressed(time=stamp("%d.%m.%Y %H%M%S-000")),
        {"time_format": "%d.%m.%Y %H%M%S-%f"},
    ),
    "seconds in brackets": (addressed(time="[{}.000]".format), {}),
    "a referrer": (
        addressed(header=["time", "user", "asset", "referer"], tail=["https://a.example/"]),
        {},
    ),
    "syslog": (common(lambda t, u: f"Mar 14 09:00:17 web nginx[7]: {u} - -"), {}),
    "a name with a space": (common(lambda t, u: f"{u} - ann lee"), {}),
    "ports": (table(requests=[(t, f"{u}:{t % 60000}", c) for t, u, c in ADDRESSED]), {}),
    "haproxy": (HAPROXY, {"time_column": "7", "content_column": "9", "user_column": "6"}),
    "zeek": (zeek(ADDRESSED), {}),
    "zeek with pipes": (zeek(ADDRESSED).replace("\t", "|"), {}),
    "zeek in capitals": (
        "".join(
            line.upper() if line[0] == "#" else line for line in zeek(ADDRESSED).splitlines(True)
        ),
        {},
    ),
    "zeek, by position": (zeek(ADDRESSED), {"time_column": "1", "content_column": "uri"}),
    "zeek, twice": (zeek(ADDRESSED[:99]) + zeek(ADDRESSED[99:], (0, 4, 3, 2, 1)), {}),
    "a comment's mark as a field": ("#\t" + addressed(delimiter="\t"), {}),
    "weekdays": (addressed(time=stamp("%a %b %d %H:%M:%S +0000 %Y")), {}),
    "cacheKey": (addressed(header=["timestamp", "client", "cacheKey"]), {}),
    "NaN": (
        "\n".join(
            json.dumps({"a": [np.nan, -np.inf], "ts": t, "user": u, "url": c, "b": np.inf})
            for t, u, c in ADDRESSED
        ),
        {},
    ),
}


def assert_holds(log, requests):
    """Assert that a parsed log has just these requests, up to a shift in time, and no warnings."""
    start = log.requests["time"].min()
    assert start in (0, START * 10**6)
    found = log.requests.select(START + (pl.col("time") - start) / 1e6, "user", "content")
    assert sorted(found.rows()) == sorted(requests)
    assert (log.skipped, log.warnings) == (0, [])


@pytest.mark.parametrize("variant", VARIANTS)
def test_an_ordinary_file_gives_its_requests(parse, variant):
    assert_holds(parse(VARIANTS[variant]), REQUESTS)


def test_the_order_of_the_rows_does_not_change_the_scenario(convert):
    assert convert(VARIANTS["unsorted"])[1] == convert(table())[1]


def test_the_chunk_size_does_not_change_the_result(convert, monkeypatch):
    clean = convert(table())[1]
    monkeypatch.setattr(text_logs, "_CHUNK", 3000)
    result, scenario = convert(table() + "broken\n")
    assert (scenario, result.skipped_rows[0]["line"]) == (clean, 302)


def test_broken_rows_are_counted_and_shown(convert):
    broken = [
        "soon,u,/a",
        f"{START},u,",
        f"{START},u,/a,b",
        f'{START},u,"/a',
        f"{START}000,u,/a",
        "0,u,/a",
    ]
    head, rest = table().split("\n", 1)
    result, _ = convert("\n".join([head, *broken, rest]))
    assert (result.requests, result.skipped, result.ignored) == (300, 6, 1)
    assert [(row["line"], row["text"]) for row in result.skipped_rows] == list(
        enumerate(broken, start=2)
    )


def test_a_short_row_is_broken_if_its_fields_have_moved(convert):
    text = table(header=[*HEADER, "size"], tail=[512]) + f"{START},/a,512\n{START},u,/f\n"
    result, _ = convert(text)
    assert (result.requests, result.contents, result.skipped) == (301, 6, 1)


def test_a_repeated_header_is_ignored_whatever_its_names(parse):
    log = parse(table(header=["время", "кто", "что"]) * 2)
    assert (len(log.requests), log.ignored, log.skipped) == (600, 2, 0)


def test_an_empty_row_of_a_data_frame_is_ignored(parse):
    log = parse(pl.concat([FRAME, FRAME.clear(2)]))
    assert (len(log.requests), log.ignored, log.skipped) == (300, 2, 0)


def test_an_id_may_begin_with_a_hash(convert):
    result, _ = convert("content,time\n" + "".join(f"#tag{t % 3},{t}\n" for t, _, _ in REQUESTS))
    assert (result.requests, result.contents) == (300, 3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"time,url\n", "no requests"),
        ("time,user,url\n" + f"{START},u,\n" * 3, "--content-column"),
        ("time,url\n45245.97,/a\n45245.98,/b\n", "seconds or days"),
        (f"id,time,title\n1,{START},a\n", "--content-column"),
        (table() + table(header=["time", "user", "item"]), "second header"),
        (b"just\nsome\nwords\n", "delimiter"),
        (bytes(range(256)) * 4, "not a text file"),
        (gzip.compress(table().encode())[:-30], "cut short"),
        (f"time,url\n{START},/a\n{START},/b\n", "same time"),
    ],
    ids=range(10),
)
def test_unusable_files(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_its_requests(parse, form, monkeypatch):
    monkeypatch.setattr(text_logs, "_CHUNK", 10_000)
    monkeypatch.setattr(binary, "_CHUNK", 200)
    assert_holds(parse(FORMS[form]), REQUESTS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zstd.compress(CSV)[:-30], "cut short"),
        (zipped({"a": CSV})[:-30], "cut short"),
        (tarred({"a": CSV})[:2000], "cut short"),
        (parquet(FRAME)[:-30], "cut short"),
        (zipped({}), "empty"),
        (zipped({"[Content_Types].xml": b"", "xl/a.xml": b""}), "spreadsheet"),
        (zipped({"a": zipped({"a": zipped({"a": zipped({"a": zipped({"a": CSV})})})})}), "deep"),
        (json.dumps(FRAME.to_dicts(), indent=1), "data frame"),
        (json.dumps(FRAME.to_dicts()), "data frame"),
        (w3c(FIELDS, REQUESTS) + w3c("date time c-ip", REQUESTS), "lack 'cs-uri-stem'"),
        (FRAME.clear(), "empty"),
        (FRAME.drop("url"), "content"),
        (3, "a path or a data frame"),
        ({"time": [1, 2, 3], "url": ["/a", "/b"]}, "cannot be read"),
        (pl.scan_csv("missing.csv"), "cannot be read"),
        (
            json_lines(lambda t, u, c: {"ts": t, "to": {"was": c}, "log": {"path": "/var/a.log"}}),
            r"Several columns.*content.*to\.was.*log\.path",
        ),
        (
            table(header=["date", "request_time", "url"], time=stamp("%d %b %Y %H:%M:%S")),
            "Several columns could hold the time",
        ),
        ("time,url\n" + "03/02/2024,/a\n03/06/2024,/b\n" * 9 + "99/01/2024,/a", "day or the month"),
    ],
    ids=range(18),
)
def test_unusable_logs(convert, content, cause):
    with pytest.raises(InputError, match=cause):
        convert(content)


def test_ids_that_only_resemble_request_lines_stay_apart(convert):
    requests = [(t, u, ["NASA /x", "BBC /x"][t % 2]) for t, u, _ in REQUESTS]
    assert convert(table(requests=requests))[0].contents == 2


@pytest.mark.parametrize("form", SERVER_FORMS)
def test_a_server_log_gives_its_requests(parse, form):
    content, log_format = SERVER_FORMS[form]
    assert_holds(parse(content, **log_format), ADDRESSED)


def test_a_count_column_is_equivalent_to_repeated_rows(convert, monkeypatch):
    counted = [(t, u, c, t % 4 + (t == START)) for t, u, c in REQUESTS]
    repeated = convert(table(requests=[row[:3] for row in counted for _ in range(row[3])]))[1]
    result, scenario = convert(table(header=[*HEADER, "op_count"], requests=counted))
    assert (scenario, result.read_as["count"]) == (repeated, "op_count")
    views = table(header=[*HEADER, "views"], requests=counted)
    assert "--count-column" in convert(views)[0].warnings[0]
    assert convert(views, count_column="views")[1] == repeated
    assert not convert(views, count_column="none")[0].warnings
    monkeypatch.setattr(reader, "MOST_REQUESTS", 400)
    with pytest.raises(InputError, match="over 400 requests"):
        convert(views, count_column="views")


@pytest.mark.parametrize("twelve", ["12", "12.0", "+12", "1.2E+01", "1.2e1"])
def test_a_count_may_be_written_as_any_number(convert, twelve):
    counts = [twelve] * 296 + ["1.5", "-1", "inf", "nan"]
    rows = [(*row, count) for row, count in zip(REQUESTS, counts, strict=True)]
    result, _ = convert(table(header=[*HEADER, "count"], requests=rows))
    assert (result.requests, result.skipped) == (12 * 296, 4)


def test_pythons_logging_is_not_cut_at_its_comma(convert):
    when = stamp("[%Y-%m-%d %H:%M:%S,000]")
    result, _ = convert("".join(f"{when(t)} {u} /{len(c)}\n" for t, u, c in ADDRESSED))
    assert (result.requests, result.users, result.contents) == (300, 15, 4)


def test_an_unset_url_is_no_content(convert):
    result, _ = convert(
        zeek([(t, u, c if k % 5 else "-") for k, (t, u, c) in enumerate(ADDRESSED)])
    )
    assert (result.requests, result.skipped) == (240, 60)


def test_contents_and_users_may_join_columns(read):
    log = "time,channel,episode,net,user\n" + rows(
        lambda k: f",c{k % 2},e{k % 5},n{k % 4},u{k % 3}"
    )
    result = read(log, content_column="channel+episode", user_column="4+5")
    assert (result.requests, result.contents, result.users) == (120, 10, 12)
    assert result.read_as["content"] == "channel+episode"
    with pytest.raises(InputError, match="counts cannot be joined"):
        read(log, content_column="channel", count_column="4+5")


def test_different_parts_never_join_to_one_id(read):
    pairs = [",a+,b", ",a,+b", ",a,-", ",-,a", ",-,-"]
    result = read("time,x,y\n" + rows(lambda k: pairs[k % 5]), content_column="x+y")
    assert (result.contents, result.skipped) == (4, 24)


@pytest.mark.parametrize("request_of", ['"GET /f{} HTTP/1.1"'.format, "/f{}".format])
def test_status_messages_are_not_requests(read, request_of):
    log = rows(
        lambda k: f" INFO u{k % 9} {request_of(k % 5)} ok" if k % 4 else " INFO disk is full"
    )
    result = read(log, time_column="1", user_column="3", content_column="4")
    assert (result.requests, result.contents, result.skipped) == (90, 5, 30)


def test_a_second_conversion_works_after_a_fork(tmp_path):
    (tmp_path / "log").write_text(table())
    script = (
        "import multiprocessing; from hetcast_bench import convert_log; convert_log('log', 'a')\n"
        "pool = multiprocessing.get_context('fork').Pool(1)\n"
        "print(pool.apply_async(convert_log, ['log', 'b']).get(60).requests)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"300"


def test_free_text_may_follow_the_chosen_columns(read):
    log = rows(lambda k: f" u{k % 9} f{k % 5} closed{', after 1 byte' * (k % 3)}")
    result = read(log, time_column="1", user_column="2", content_column="3")
    assert (result.requests, result.contents, result.users) == (120, 5, 9)


@pytest.mark.parametrize("form", ["Song 12345{} by Some One", "2001:db8::{}", "/p{};j=1", "a|{}"])
@pytest.mark.parametrize("header", ["content,time", "Our requests\ncontent,time"])
def test_a_header_shows_the_delimiter_whatever_marks_the_ids_hold(parse, form, header):
    ids = [form.format(number % 5) for number in range(120)]
    lines = [f"{each},{START + 60 * number}" for number, each in enumerate(ids)]
    assert parse("\n".join([header, *lines])).requests["content"].to_list() == ids
