"""Internal helpers for all four HetCast packages: errors, files, progress and compilation."""

from hetcast_gym.migrations import (
    migrated_record,
    migrated_result,
    migrated_score,
    migrated_weights,
)
from hetcast_gym.support.arrays import Array, ReadOnlyArrays, read_only
from hetcast_gym.support.compilation import intrinsic, kernel
from hetcast_gym.support.errors import (
    InputError,
    RunError,
    choices,
    counted,
    forwarded_property,
    needing_extra,
    printable,
    quoted,
    read_only_property,
    require_choice,
    require_count,
    require_distribution,
)
from hetcast_gym.support.files import (
    FORMAT_VERSION,
    PathLike,
    csv_text,
    encoding_of,
    json_text,
    open_archive,
    read_json,
    replacing,
    replacing_all,
    write_archive,
    write_csv,
    write_json,
    write_text,
)
from hetcast_gym.support.folders import claimed, keep_earlier
from hetcast_gym.support.progress import progress_bar, say
