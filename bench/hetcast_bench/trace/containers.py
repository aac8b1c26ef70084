"""Opening a log file that may be compressed or archived, possibly in several nested layers."""

import io
import os
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from xopen import xopen

from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

# To stop decompression bombs, the output may be at most `_MOST_EXPANSION` times the size of the
# input, plus `_EXPANSION_ALLOWANCE`.
_MOST_EXPANSION, _EXPANSION_ALLOWANCE = 2000, 2**24
_READING = os.O_RDONLY | getattr(os, "O_BINARY", 0)
_JOINED = "the archive is damaged, or several were joined"
_MOST_LAYERS = 4  # The most layers of compression or archiving to unpack. A .tar.gz has two.
_HEAD = 2**16  # This many bytes from the start of the log are kept, to detect its format.
_PROBE = 2**26  # This many bytes are unpacked at first, to catch a decompression bomb early.


class LogFile:
    """A log file that is decompressed on the fly each time it is opened, and never to disk.

    `member` names the file to read, if the log is an archive that holds several files.
    """

    def __init__(self, path: Path, member: str | None) -> None:
        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        self.path, self._wanted = path, member
        # Remember which file was chosen in each nested archive, because listing a tar file's
        # members reads all of it.
        self._chosen: dict[int, Any] = {}
        self._member_layer: int | None = None
        with self.open() as binary:
            self.head = binary.read(_PROBE)[:_HEAD]
        if member is not None and not self._chosen:
            raise InputError(f"--member: {path} is not a zip or tar file.")
        if member is not None and self._member_layer is None:
            raise InputError(f"--member: {path} has no {quoted(member)}. It holds only one file.")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            # A descriptor has no name, so a wrong suffix cannot mislead `xopen`.
            layers = [stack.enter_context(_Layer(io.FileIO(os.open(self.path, _READING))))]
            with _blaming(self.path):
                while (inner := self._inside(layers[-1], len(layers), stack)) is not layers[-1]:
                    layers.append(stack.enter_context(_Layer(inner)))
                    if len(layers) > _MOST_LAYERS + 1:
                        raise InputError(f"{self.path} is packed over {_MOST_LAYERS} layers deep.")
            yield io.BufferedReader(_Checked(layers, self.path))

    def _inside(self, binary: "_Layer", layer: int, stack: ExitStack) -> Any:
        """Remove one layer of compression or archiving, or return `binary` if no layer is left."""
        head = binary.read(512)
        binary.seek(0)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._in_zip(stack.enter_context(zipfile.ZipFile(binary)), layer)
        if head[257:262] == b"ustar" and b"\0" in head[:257]:
            tar = stack.enter_context(tarfile.open(fileobj=binary, mode="r:"))  # noqa: SIM115
            if layer not in self._chosen:
                files = [(each.name, each) for each in tar if each.isfile()]
                _require_end(binary, tar.offset)
                self._choose(files, layer)
            return tar.extractfile(self._chosen[layer])
        unpacked = xopen(binary, "rb", threads=0)
        binary.has_unread_streams = unpacked is not binary
        return unpacked

    def _in_zip(self, archive: zipfile.ZipFile, layer: int) -> IO[bytes]:
        if min((each.header_offset for each in archive.infolist()), default=0):
            raise zipfile.BadZipFile(_JOINED)
        files = [(each.filename, each) for each in archive.infolist() if not each.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError(f"{self.path} is a spreadsheet, not a text file. Save it as CSV.")
        self._choose(files, layer)
        if self._chosen[layer].flag_bits & 1:
            raise InputError(f"{self.path} is encrypted. Unpack it first.")
        return archive.open(self._chosen[layer])

    def _choose(self, listed: list[tuple[str, Any]], layer: int) -> None:
        """Choose which file of an archive to read: the requested member, or else the only file."""
        files = dict(listed)
        names = [name for name in files if not _is_os_metadata(name)]
        if not names:
            raise InputError(f"{self.path} is empty.")
        if self._wanted is not None and self._member_layer in (None, layer):
            by_file_name = [name for name in names if PurePosixPath(name).name == self._wanted]
            matches = [self._wanted] if self._wanted in files else by_file_name
            if matches:
                names, self._member_layer = matches, layer
            # An archive's only file may be another archive that holds the requested member.
            elif len(names) > 1:
                raise InputError(
                    f"--member: {self.path} has no {quoted(self._wanted)}. "
                    f"{choices(self._wanted, names)}"
                )
        if len(names) > 1:
            shown = ", ".join(quoted(name, 100) for name in names[:20])
            spent = self._member_layer not in (None, layer)
            advice = "Unpack the outer archive first." if spent else "Choose with --member."
            raise InputError(f"{self.path} holds {len(names):,} files, such as {shown}. {advice}")
        if sum(name == names[0] for name, _ in listed) > 1:
            raise InputError(f"{self.path} holds several files called {quoted(names[0], 100)}.")
        self._chosen[layer] = files[names[0]]


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each decompressor has error classes of its own.
        raise InputError(f"{path} cannot be read, or is cut short: {error}") from None


class _Layer(io.BufferedReader):
    """One layer of a log's packing, which knows whether its decompressor has reached its end.

    The bzip2 and xz readers take a damaged later stream for the end, and would silently stop there.
    """

    has_unread_streams = False

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        self.has_unread_streams &= bool(data)
        return data

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer)
        self.has_unread_streams &= bool(count)
        return count


class _Checked(io.RawIOBase):
    """Reads a log through nested decompressors, limiting its expansion and verifying checksums.

    `layers` runs from the file on disk to the unpacked log. When the log ends, the outer layers are
    also read to their ends, because that is where they verify their checksums.
    """

    def __init__(self, layers: Sequence[_Layer], path: Path) -> None:
        self._layers, self._path, self._given = layers, path, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _blaming(self._path):
            data = self._layers[-1].read(len(buffer))
            for layer in [] if data else reversed(self._layers[1:]):
                while layer.read(_HEAD):
                    pass
            if not data and any(layer.has_unread_streams for layer in self._layers):
                raise EOFError("something other than compressed data follows its first part")
        buffer[: len(data)], self._given = data, self._given + len(data)
        if self._given > _MOST_EXPANSION * self._layers[0].tell() + _EXPANSION_ALLOWANCE:
            raise InputError(
                f"{self._path} expands more than {_MOST_EXPANSION:,} times, which is past the "
                "limit for a compressed log. If you trust the file, unpack it first."
            )
        return len(data)


def _require_end(tar: IO[bytes], offset: int) -> None:
    """Raise an error unless the tar file has only zeros after `offset`, as a complete one does.

    `tarfile` mistakes a damaged header for the end of the archive, and would silently stop there.
    """
    tar.seek(offset)
    blocks = [not block.strip(b"\0") for block in iter(partial(tar.read, 2**20), b"")]
    if not (blocks and all(blocks)):
        raise tarfile.ReadError(_JOINED)


def _is_os_metadata(name: str) -> bool:
    """Return whether an archive member is a metadata file that macOS or Windows added."""
    path = PurePosixPath(name)
    return "__MACOSX" in path.parts or path.name.startswith(("._", ".DS_Store", "Thumbs.db"))
