"""What all four packages share: errors, files, progress and compilation. Not for users."""

from hetcast_gym.support.arrays import Array
from hetcast_gym.support.compilation import kernel
from hetcast_gym.support.errors import (
    InputError,
    choices,
    counted,
    printable,
    quoted,
    require_choice,
    require_count,
)
from hetcast_gym.support.files import (
    FORMAT_VERSION,
    PathLike,
    marked_encoding,
    open_archive,
    read_json,
    replacing,
    write_archive,
    write_csv,
    write_json,
    write_text,
)
from hetcast_gym.support.progress import task

__all__ = [
    "FORMAT_VERSION",
    "Array",
    "InputError",
    "PathLike",
    "choices",
    "counted",
    "kernel",
    "marked_encoding",
    "open_archive",
    "printable",
    "quoted",
    "read_json",
    "replacing",
    "require_choice",
    "require_count",
    "task",
    "write_archive",
    "write_csv",
    "write_json",
    "write_text",
]
