"""Logs that could be read wrongly in silence, or refused although they are ordinary."""

import bz2
import gzip
import json
import lzma
import zlib

import numpy as np
import polars as pl
import pytest
from test_forms import CSV, json_lines, tarred, zipped

from hetcast_bench import LogNetwork
from hetcast_bench.trace import ids, reader
from hetcast_bench.trace.containers import zstd
from hetcast_gym import InputError
from sample_logs import HEADER, REQUESTS, START, stamp, table

ADDRESSED = [(t, f"192.0.2.{user[3:]}", url) for t, user, url in REQUESTS]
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
FORMS = {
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


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_result(convert, form):
    result, scenario = convert(FORMS[form][0], **FORMS[form][1])
    assert (result.requests, result.users, result.skipped, result.warnings) == (300, 15, 0, [])
    assert scenario == convert(addressed())[1]


def test_nan_inside_a_string_is_left_alone(convert):
    text = json_lines(lambda t, u, c: {"ts": t, "url": '/":NaN,' + c[-1], "took": np.nan})
    assert all(name.startswith('/":NaN,') for name in convert(text)[0].top_contents)


def test_long_ids_are_not_offered_as_the_time(convert):
    requests = [(t - START, START + sum(c.encode())) for t, _, c in REQUESTS]
    result, _ = convert(table(header=["time", "object_id"], requests=requests))
    assert (result.contents, result.seconds_span) == (6, requests[-1][0])


@pytest.mark.parametrize("missing", ["NA", "NULL", "\\N", "None", "n/a", "#N/A", "<NIL>", "?"])
def test_a_missing_user_is_no_user(convert, missing):
    def written_as(name):
        return convert(table(requests=[(t, name if t % 4 else u, c) for t, u, c in REQUESTS]))

    assert written_as(missing)[1] == written_as("")[1]
    (warning,) = written_as("guest")[0].warnings
    assert "same user, 'guest'" in warning


@pytest.mark.parametrize("mark", [".", ",", ":"])
def test_pythons_fraction_is_a_fraction(convert, mark):
    text = "time;url\n" + "".join(
        f"14/03/2024 09:00:00{mark}{k:03}000;/a{k % 3}\n" for k in range(379)
    )
    pattern = f"%d/%m/%Y %H:%M:%S{mark}%f"
    assert convert(text, LogNetwork(), time_format=pattern)[0].seconds_span == 0.378


def test_a_count_column_stands_for_so_many_rows(convert, monkeypatch):
    counted = [(t, u, c, t % 4 + (t == START)) for t, u, c in REQUESTS]
    repeated = convert(table(requests=[row[:3] for row in counted for _ in range(row[3])]))[1]
    result, scenario = convert(table(header=[*HEADER, "op_count"], requests=counted))
    assert (scenario, result.read_as["count"]) == (repeated, "op_count")
    views = table(header=[*HEADER, "views"], requests=counted)
    assert "--count-column" in convert(views)[0].warnings[0]
    assert convert(views, count_column="views")[1] == repeated
    assert not convert(views, count_column="none")[0].warnings
    monkeypatch.setattr(reader, "_MOST_REQUESTS", 400)
    with pytest.raises(InputError, match="over 400 requests"):
        convert(views, count_column="views")


@pytest.mark.parametrize("twelve", ["12", "12.0", "+12", "1.2E+01", "1.2e1"])
def test_a_count_may_be_written_as_any_number(convert, twelve):
    counts = [twelve] * 296 + ["1.5", "-1", "inf", "nan"]
    rows = [(*row, count) for row, count in zip(REQUESTS, counts, strict=True)]
    result, _ = convert(table(header=[*HEADER, "count"], requests=rows))
    assert (result.requests, result.skipped) == (12 * 296, 4)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hits", lambda t: t % 2),
        ("pageviews", str),
        ("count", "1,{}".format),
        ("count", "{}k".format),
    ],
)
def test_a_doubtful_count_is_not_taken_but_named(convert, name, value):
    rows = [(t, u, c, value(t % 900 + 100)) for t, u, c in REQUESTS]
    result, _ = convert(table(header=[*HEADER, name], requests=rows))
    assert result.requests == 300
    assert "--count-column" in result.warnings[0]


def test_pythons_logging_is_not_cut_at_its_comma(convert):
    when = stamp("[%Y-%m-%d %H:%M:%S,000]")
    result, _ = convert("".join(f"{when(t)} {u} /{len(c)}\n" for t, u, c in ADDRESSED))
    assert (result.requests, result.users, result.contents) == (300, 15, 4)


@pytest.mark.parametrize(
    ("written", "user"),
    [
        ("2001:db8::7:40001", "2001:db8::7"),
        ("1:2:3:4:5:6:7:8:80", "1:2:3:4:5:6:7:8"),
        ("[fe80::1%eth0]:40001", "fe80::1%eth0"),
        ("10.0.0.7#40001", "10.0.0.7"),
        ("10.0.0.7.40001", "10.0.0.7"),
        ("/10.0.0.7:40001", "10.0.0.7"),
        ("2001:db8::7:4000", "2001:db8::7:4000"),
        ("user:40001", "user:40001"),
        ("nancy", "nancy"),
    ],
)
def test_a_port_is_no_part_of_a_user(written, user):
    assert ids.users(pl.Series([written])).item() == user


@pytest.mark.parametrize(("name", "doubted"), [("pc{}", True), ("user", False)])
def test_a_number_after_a_bare_name_is_doubted_if_names_differ(convert, name, doubted):
    rows = [(t, f"{name.format(k % 9)}:{40_000 + k}", c) for k, (t, _, c) in enumerate(REQUESTS)]
    result, _ = convert(table(requests=rows))
    assert result.users == len(rows)
    assert any("ports" in warning for warning in result.warnings) == doubted


def with_referrers(row):
    return "".join(
        f"{row(t, user, url)}\thttps://site{k % 7}.example/\n"
        for k, (t, user, url) in enumerate(ADDRESSED)
    )


def test_a_referrer_is_not_taken_for_the_user(convert):
    result, _ = convert(with_referrers(lambda t, u, c: f"{t}\t{c}"), content_column="2")
    assert result.users is None
    result, _ = convert(with_referrers(lambda t, u, c: f"{t}\t{u}\t{c}"), content_column="3")
    assert result.users == len({user for _, user, _ in ADDRESSED})


def test_a_referrer_is_not_the_content_in_silence(convert):
    result, _ = convert(with_referrers(lambda t, u, c: f"{t}\t{u}\t{len(c)}"))
    assert any("referrers" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="--content-column N"):
        convert(with_referrers(lambda t, u, c: f"{t}\t{u}\tvideo{len(c)}"))
    assert not convert(with_referrers(lambda t, u, c: f"{t}\t{u}"))[0].warnings


def test_a_column_of_a_few_sites_is_doubted(convert):
    rows = [(t, f"site{k % 3}", c) for k, (t, _, c) in enumerate(REQUESTS)]
    assert (
        "only 3 users"
        in convert(table(header=["time", "host", "url"], requests=rows))[0].warnings[0]
    )


def test_an_unset_url_is_no_content(convert):
    result, _ = convert(
        zeek([(t, u, c if k % 5 else "-") for k, (t, u, c) in enumerate(ADDRESSED)])
    )
    assert (result.requests, result.skipped) == (240, 60)


def test_long_ids_with_no_header_are_not_taken_for_the_time(convert):
    rows = [(t - START, START + sum(c.encode())) for t, _, c in REQUESTS]
    with pytest.raises(InputError, match="--time-column N"):
        convert(table(header=None, requests=rows))


def test_an_archive_is_read_to_its_end_or_refused(convert):
    log = table().encode()
    one, two = tarred({"a.csv": log}), tarred({"a.csv": log, "b.csv": log})
    second = two.index(b"b.csv")
    flipped = two[:second] + b"c" + two[second + 1 :]
    for packed in [gzip.compress(one) * 2, flipped, two[: second + 99], zipped({"a": log}) * 2]:
        with pytest.raises(InputError, match="damaged, or several were joined"):
            convert(packed)
    with pytest.raises(InputError, match="several files called"):
        convert(one[:second] + one)


def test_no_column_is_both_the_time_and_the_user(convert):
    with pytest.raises(InputError, match="--user-column name the same"):
        convert(table(), time_column="1", user_column="1")


def test_the_summary_against_plain_counting(convert):
    requests = [(t, ["macro", "north", "north", "south"][t % 4], c) for t, _, c in REQUESTS]
    result, _ = convert(table(header=["time", "cell", "url"], requests=requests), LogNetwork())
    _, cells, urls = zip(*requests, strict=True)
    assert result.area_shares == {cell: round(cells.count(cell) / 300, 3) for cell in set(cells)}
    assert list(result.top_contents.values()) == sorted(map(urls.count, set(urls)))[:0:-1]
    assert (result.first_time, result.users) == ("2023-11-14T22:13:20", None)


def test_users_are_spread_by_zlibs_checksum():
    names = pl.Series(["usé1", "", "a" * 300])
    expected = [(zlib.crc32(name.encode()) * 0x9E3779B97F4A7C15 % 2**64) >> 32 for name in names]
    assert ids.spread(names, names, pl.Series([1, 2, 3])).to_list() == expected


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


PACKERS = [lzma.compress, bz2.compress, zstd.compress, gzip.compress]


@pytest.mark.parametrize("pack", PACKERS)
def test_every_stream_is_read(convert, pack):
    padded = pack(CSV[:999]) + bytes(8) + pack(CSV[999:]) + bytes(4)
    assert convert(padded)[0].requests == 300
    assert convert(pack(zipped({"a": CSV})))[0].requests == 300


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize("place", [0, 5, 40])
def test_a_damaged_later_stream_is_refused_or_harmless(convert, pack, place):
    later = bytearray(pack(CSV[999:]))
    later[place] ^= 0x55
    if (pack, place) != (gzip.compress, 5):  # there gzip keeps a time, which nothing checks
        with pytest.raises(InputError):
            convert(pack(CSV[:999]) + later)


def test_a_flipped_bit_in_a_tar_gz_is_refused(convert):
    packed = bytearray(gzip.compress(tarred({"a.csv": CSV}) + bytes(99_999), compresslevel=0))
    packed[packed.index(b"/f\n") + 1] ^= 1
    with pytest.raises(InputError, match="CRC"):
        convert(bytes(packed))


def test_a_file_that_expands_too_far_is_refused(convert):
    with pytest.raises(InputError, match="expands more than 2,000 times"):
        convert(zstd.compress(CSV) + zstd.compress(b"\n" * 2**26) * 64)


def test_a_few_users_leave_no_area_empty(convert):
    fourteen = [(t, f"192.0.2.{t % 14 + 1}", c) for t, _, c in REQUESTS]
    assert min(convert(table(requests=fourteen))[0].area_shares.values()) > 0
