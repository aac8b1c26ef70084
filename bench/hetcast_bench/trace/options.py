"""The options of `convert_log`. An option that is left as None is inferred from the log."""

from dataclasses import dataclass

from hetcast_gym import InputError
from hetcast_gym.support import require_count

ROLES = "time", "content", "user", "cell", "count"


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """Options for reading a log. Each option that is left as None is detected from the log.

    A column is chosen by its name, or by its position counted from 1. The time, content, user and
    cell may each join several columns with "+", as in "date+time".

    Args:
        time_column: The column that holds the time of each request.
        content_column: The column that identifies the requested content.
        user_column: The column that identifies the user, or "none".
        cell_column: The column that names the user's small cell, or "none".
        count_column: The column that says how many requests a row stands for, or "none".
        delimiter: "comma", "tab", "semicolon", "pipe", "space", "::", or "clf" for the Common Log
            Format.
        time_format: A name such as "seconds", "milliseconds", "iso", "day-first", "month-first" or
            "filetime", or a strftime pattern.
        encoding: The text encoding, such as "cp1251".
        member: The file to read, if the log is a zip or tar archive that holds several files.
    """

    time_column: str | None = None
    content_column: str | None = None
    user_column: str | None = None
    cell_column: str | None = None
    delimiter: str | None = None
    time_format: str | None = None
    encoding: str | None = None
    member: str | None = None
    count_column: str | None = None

    def columns(self) -> dict[str, str | None]:
        """Return the column chosen for "time", "content", "user", "cell" and "count", or None."""
        given = {role: getattr(self, f"{role}_column") for role in ROLES}
        return {role: None if name is None else str(name) for role, name in given.items()}


@dataclass(frozen=True, kw_only=True)
class LogNetwork:
    """Settings for the network that `convert_log` builds to serve a log's requests.

    The default powers and weight are those of the built-in scenario `large`.

    Args:
        slot_seconds: The length of a slot. By default, a slot has about ten requests for kept
            contents. The default is shortened until the network has enough slots to send all the
            requested contents, and until at least 250 slots are scored.
        contents: The number of contents to keep, starting from the most popular.
        coverage: An alternative to `contents`: keep enough contents to cover this fraction of all
            requests.
        cells: The number of small cells. The default is 2, or the 16 busiest if the log names its
            cells.
        cache_size: The number of contents that each cell holds. The default is half of the kept
            contents. With `fetch_cost`, it is a twentieth of them, but at least 2 if that is no
            more than half.
        macro_power: The power of one send by the macro station.
        cell_power: The power of one send by a small cell.
        weight: The cost of one unit of power, relative to one request waiting for one slot.
        queue_limit: The most requests that a queue holds. By default, it is high enough for the
            log's busiest period.
        train_share: The fraction of the log's time span, from its start, used for fitting and
            training. The rest is used for scoring.
        fetch_cost: The cost of fetching a content into a cache. By default, caches are fixed.

    Raises:
        InputError: If an argument is out of range.
    """

    slot_seconds: float | None = None
    contents: int = 20
    coverage: float | None = None
    cells: int | None = None
    cache_size: int | None = None
    macro_power: float = 30
    cell_power: float = 3
    weight: float = 3
    queue_limit: int | None = None
    train_share: float = 0.7
    fetch_cost: float | None = None

    def __post_init__(self) -> None:
        for name, least in [("contents", 1), ("cells", 0), ("cache_size", 0), ("queue_limit", 1)]:
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        for name in ("macro_power", "cell_power", "weight", "fetch_cost"):
            if not 0 <= (getattr(self, name) or 0) <= 1e12:
                raise InputError(f"{name} must be from 0 to 1e12, not {getattr(self, name)}.")
        if self.slot_seconds is not None and not 1e-6 <= self.slot_seconds <= 1e10:
            raise InputError(f"slot_seconds must be from 1e-6 to 1e10, not {self.slot_seconds}.")
        if self.coverage is not None and not 0 < self.coverage <= 1:
            raise InputError(f"coverage is a share, above 0 and up to 1, not {self.coverage}.")
        if self.coverage is not None and self.contents != LogNetwork.contents:
            raise InputError("Give --contents or --coverage, not both.")
        if not 0 < self.train_share < 1:
            raise InputError(f"train_share must lie between 0 and 1, not {self.train_share}.")

    @property
    def keeps_the_tail(self) -> bool:
        """Whether `coverage` or `fetch_cost` is set, so that many rare contents may be kept."""
        return self.coverage is not None or self.fetch_cost is not None
