"""Compressed and archived logs are read completely, or refused."""

import bz2
import gzip
import lzma
from contextlib import suppress

import pytest
from log_builders import CSV, tarred, zipped
from xopen import zstd

from hetcast_gym import InputError
from sample_logs import table

PACKERS = [lzma.compress, bz2.compress, zstd.compress, gzip.compress]


@pytest.mark.parametrize("pack", [zipped, tarred, lambda files: zipped({"in.tar": tarred(files)})])
def test_several_members_need_a_choice(convert, pack):
    archive = pack({"data/README": b"About", "data/ratings.csv": CSV})
    with pytest.raises(InputError, match=r"data/ratings\.csv.*--member"):
        convert(archive)
    with pytest.raises(InputError, match=r"has no 'rating\.csv'"):
        convert(archive, member="rating.csv")
    for member in ("ratings.csv", "data/ratings.csv"):
        assert convert(archive, member=member)[0].requests == 300


def test_a_missing_member_of_a_one_file_archive_is_refused(convert):
    with pytest.raises(InputError, match=r"has no 'b\.csv'"):
        convert(zipped({"a.csv": CSV}), member="b.csv")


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


@pytest.mark.parametrize("pack", PACKERS)
def test_every_stream_is_read(convert, pack):
    assert convert(pack(CSV[:999]) + pack(CSV[999:]))[0].requests == 300
    with suppress(InputError):  # Padding between streams may be refused, but must lose nothing.
        assert convert(pack(CSV[:999]) + bytes(8) + pack(CSV[999:]))[0].requests == 300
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
