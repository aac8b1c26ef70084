"""Decompressing streams that raise an error on a damaged file, instead of silently ending early."""

import io
from collections.abc import Callable, Sequence
from typing import IO, Any

from hetcast_gym import InputError

_BLOCK = 2**16
# Compressed bytes are read in small blocks, so that the file position closely tracks how much input
# was used. The limit on expansion relies on that position.
_PACKED_BLOCK = 2**12
# To stop decompression bombs, the output may be at most `MOST_EXPANSION` times the size of the
# input, plus `_EXPANSION_ALLOWANCE`.
MOST_EXPANSION, _EXPANSION_ALLOWANCE = 2000, 2**24


class Concatenated(io.RawIOBase):
    """Decompresses a file of several compressed streams in a row, skipping zeros between them.

    The standard library's readers mistake padding, or a damaged later stream, for the end of the
    file.
    """

    def __init__(self, packed: IO[bytes], decompressor: Callable[[], Any]) -> None:
        self._packed, self._new_stream = packed, decompressor
        self._rewind()

    def _rewind(self) -> None:
        self._packed.seek(0)
        self._stream, self._place = self._new_stream(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            if self._stream.eof:
                packed = self._stream.unused_data.lstrip(b"\0")
                while not packed and (more := self._packed.read(_PACKED_BLOCK)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    return 0
                self._stream = self._new_stream()
            elif not self._stream.needs_input:
                packed = b""
            elif not (packed := self._packed.read(_PACKED_BLOCK)):
                raise EOFError("it ends inside a compressed stream")
            data = self._stream.decompress(packed, len(buffer))
        buffer[: len(data)], self._place = data, self._place + len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        while whence == io.SEEK_END and self.read(_BLOCK):
            pass
        target = offset + (0 if whence == io.SEEK_SET else self._place)
        if target < self._place:
            self._rewind()
        while self._place < target and self.read(min(target - self._place, _BLOCK)):
            pass
        return self._place


class Checked(io.RawIOBase):
    """Reads a log through nested decompressors, limiting its expansion and verifying checksums.

    `layers` runs from the file on disk to the unpacked log. When the log ends, the outer layers are
    also read to their ends, because that is where they verify their checksums.
    """

    def __init__(self, layers: Sequence[IO[bytes]], name: object) -> None:
        self._layers, self._name, self._given = layers, name, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._layers[-1].read(len(buffer))
        buffer[: len(data)], self._given = data, self._given + len(data)
        if self._given > MOST_EXPANSION * self._layers[0].tell() + _EXPANSION_ALLOWANCE:
            raise InputError(
                f"{self._name} expands more than {MOST_EXPANSION:,} times, which is past the limit "
                "for a compressed log. If you trust the file, unpack it first."
            )
        for layer in [] if data else reversed(self._layers[1:]):
            while layer.read(_BLOCK):
                pass
        return len(data)
