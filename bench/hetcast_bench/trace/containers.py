"""Opening a log file that may be compressed or archived, possibly in several nested layers."""

import bz2
import gzip
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from io import BufferedReader
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hetcast_bench.trace.streams import Checked, Concatenated
from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_ZSTD = partial(Concatenated, decompressor=zstd.ZstdDecompressor)
# The decompressor for each format, keyed by the magic bytes at the start of its files.
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": partial(Concatenated, decompressor=bz2.BZ2Decompressor),
    b"\xfd7zXZ": partial(Concatenated, decompressor=partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)),
    b"\x28\xb5\x2f\xfd": _ZSTD,
    b"\x50\x2a\x4d\x18": _ZSTD,  # The parallel compressor pzstd starts its files with these bytes.
}
_DAMAGE = (
    *(OSError, EOFError, NotImplementedError),
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError),
)
_JOINED = "the archive is damaged, or several were joined"
_MOST_LAYERS = 4  # The most layers of compression or archiving to unpack. A .tar.gz has two.
_HEAD = 4096  # This many bytes from the start of the log are kept, to detect its format.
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
        try:
            with ExitStack() as stack:
                layers: list[Any] = [stack.enter_context(self.path.open("rb"))]
                for layer in range(_MOST_LAYERS + 1):
                    inner = self._inside(layers[-1], layer, stack)
                    if inner is None:
                        break
                    layers.append(stack.enter_context(BufferedReader(inner)))
                else:
                    raise InputError(f"{self.path} is packed over {_MOST_LAYERS} layers deep.")
                yield BufferedReader(Checked(layers, self.path)) if layer else layers[0]
        except _DAMAGE as error:
            raise InputError(f"{self.path} cannot be read, or is cut short: {error}") from None

    def _inside(self, binary: IO[bytes], layer: int, stack: ExitStack) -> Any:
        """Remove one layer of compression or archiving, or return None if no layer is left."""
        head = binary.read(512)
        binary.seek(0)
        for mark, decompressor in _DECOMPRESSORS.items():
            if head.startswith(mark):
                return decompressor(binary)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._in_zip(stack.enter_context(zipfile.ZipFile(binary)), layer)
        if head[257:262] == b"ustar" and b"\0" in head[:257]:
            tar = stack.enter_context(tarfile.open(fileobj=binary, mode="r:"))  # noqa: SIM115
            if layer not in self._chosen:
                files = [(each.name, each) for each in tar if each.isfile()]
                _require_end(binary, tar.offset)
                self._choose(files, layer)
            return tar.extractfile(self._chosen[layer])
        return None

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
