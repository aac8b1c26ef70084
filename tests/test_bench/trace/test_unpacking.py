"""Compressed and archived logs are read completely, or refused."""

import bz2
import gzip
import lzma
from contextlib import suppress

import pytest
from backports import zstd
from log_builders import CSV, tarred, zipped

from hetcast_gym import InputError
from sample_logs import table

PACKERS = [lzma.compress, bz2.compress, zstd.compress, gzip.compress]


@pytest.mark.parametrize("pack", [zipped, tarred, lambda files: zipped({"in.tar": tarred(files)})])
def test_several_members_need_a_choice(parse, pack):
    archive = pack({"data/README": b"About", "data/ratings.csv": CSV})
    with pytest.raises(InputError, match=r"data/ratings\.csv.*--member"):
        parse(archive)
    with pytest.raises(InputError, match=r"has no 'rating\.csv'"):
        parse(archive, member="rating.csv")
    for member in ("ratings.csv", "data/ratings.csv"):
        assert len(parse(archive, member=member).requests) == 300


def test_a_missing_member_of_a_one_file_archive_is_refused(parse):
    with pytest.raises(InputError, match=r"has no 'b\.csv'"):
        parse(zipped({"a.csv": CSV}), member="b.csv")


def test_an_archive_is_read_to_its_end_or_refused(parse):
    log = table().encode()
    one, two = tarred({"a.csv": log}), tarred({"a.csv": log, "b.csv": log})
    second = two.index(b"b.csv")
    flipped = two[:second] + b"c" + two[second + 1 :]
    for packed in [gzip.compress(one) * 2, flipped, two[: second + 99], zipped({"a": log}) * 2]:
        with pytest.raises(InputError, match="cannot be read, or is cut short"):
            parse(packed)
    with pytest.raises(InputError, match="holds 2 files"):
        parse(one[:second] + one)


@pytest.mark.parametrize("pack", PACKERS)
def test_every_stream_is_read(parse, pack):
    assert len(parse(pack(CSV[:999]) + pack(CSV[999:])).requests) == 300
    with suppress(InputError):  # Padding between streams may be refused, but must lose nothing.
        assert len(parse(pack(CSV[:999]) + bytes(8) + pack(CSV[999:])).requests) == 300
    assert len(parse(pack(zipped({"a": CSV}))).requests) == 300


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize("place", [0, 5, 40])
def test_a_damaged_later_stream_is_refused_or_harmless(parse, pack, place):
    later = bytearray(pack(CSV[999:]))
    later[place] ^= 0x55
    if (pack, place) != (gzip.compress, 5):  # there gzip keeps a time, which nothing checks
        with pytest.raises(InputError):
            parse(pack(CSV[:999]) + later)


def test_a_flipped_bit_in_a_tar_gz_is_refused(parse):
    packed = bytearray(gzip.compress(tarred({"a.csv": CSV}) + bytes(99_999), compresslevel=0))
    packed[packed.index(b"/f\n") + 1] ^= 1
    with pytest.raises(InputError, match="incorrect data check"):
        parse(bytes(packed))


def test_a_files_suffix_is_not_trusted(parse, tmp_path):
    for name, content in [("plain.csv.gz", CSV), ("packed.csv", gzip.compress(CSV))]:
        (tmp_path / name).write_bytes(content)
        assert len(parse(tmp_path / name).requests) == 300


def test_a_file_that_expands_too_far_is_refused(parse):
    with pytest.raises(InputError, match="expands more than 2,000 times"):
        parse(zstd.compress(CSV) + zstd.compress(b"\n" * 2**25))
