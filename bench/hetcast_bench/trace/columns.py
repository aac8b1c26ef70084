"""Which column holds the time, the content, the user and the cell."""

import re
from collections.abc import Iterable

from hetcast_bench.trace import times
from hetcast_bench.trace.options import LogFormat
from hetcast_gym import InputError
from hetcast_gym.support import choices, printable, quoted

_NAMES = {
    "time": "time timestamp ts datetime epoch unixtime unixtimestamp timems timestampms times "
    "timesec requesttime eventtime timelocal timeutc timestamputc createdat when t",
    "content": "content contentid url uri path object objectid objid item itemid video videoid "
    "movie movieid file fileid filename resource page request requesturi csuristem key",
    "user": "user userid host client clientid clientip ip ipaddress remoteaddr remotehost cip uid "
    "ue ueid username",
    "cell": "cell cellid station stationid basestation bs bsid sector ap",
}
_VAGUE = {"time": ["date"], "content": ["id", "name"], "user": [], "cell": []}
_OPTIONAL = "user", "cell"
_DATE, _CLOCK = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}$", r"\d\d?:\d\d"
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "-", ""}
ROLE_OF_NAME = {name: role for role in _NAMES for name in _NAMES[role].split() + _VAGUE[role]}


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def find_roles(
    names: list[str], sample: list[list[str]], given: LogFormat, headed: bool
) -> tuple[list[int], int, int | None, int | None]:
    """The positions of the time (one column, or date and clock), content, user and cell."""
    columns, chosen = _Columns(names, sample, headed), given.columns()
    for role, name in chosen.items():
        if name is not None and not (name == "none" and role in _OPTIONAL):
            parts = [name] if name in names else name.split("+")
            columns.taken[role] = [columns.position(role, part) for part in parts]
    for role in ("time", "content", "cell", "user"):
        if chosen[role] is None and (found := columns.guess(role)):
            columns.taken[role] = found
    taken = columns.taken
    if set(taken["time"]) & set(taken["content"]):
        raise InputError("--time-column and --content-column name the same column.")
    user, cell = (taken[role][0] if role in taken else None for role in _OPTIONAL)
    return taken["time"], taken["content"][0], user, cell


class _Columns:
    def __init__(self, names: list[str], sample: list[list[str]], headed: bool) -> None:
        self._names, self._sample, self._headed = names, sample, headed
        self.taken: dict[str, list[int]] = {}

    def position(self, role: str, name: str) -> int:
        if name.isdecimal() and 1 <= int(name) <= len(self._names):
            return int(name) - 1
        matches = [k for k, each in enumerate(self._names) if each == name]
        matches = matches or self._called([plain_name(name)], range(len(self._names)))
        if not matches:
            raise InputError(
                f"--{role}-column: no column {quoted(name)}. {choices(name, self._names)}"
            )
        return self._only(role, matches)

    def guess(self, role: str) -> list[int]:
        """By name, or else by what the column holds."""
        used = {k for positions in self.taken.values() for k in positions}
        free = [
            k for k, values in enumerate(self._sample) if k not in used and set(values) - {"", "-"}
        ]
        found = self._called(_NAMES[role].split(), free)
        if role == "time":
            dates = self._holding(_DATE, free) or self._holding(
                r"\d{8}$", self._called(["date"], free)
            )
            clocks = self._holding(_CLOCK, free) or self._holding(r"\d{1,6}$", found)
            if len(dates) == len(clocks) == 1:
                return dates + clocks
            stamps = self._holding(times.LOOKS_LIKE_A_TIME, free)
            if not set(found) & set(stamps):  # what is called a time may be a duration
                found = found + stamps or self._called(["date"], free)
        elif role == "content" and not found:
            found = self._holding("/|https?://", free)
            if not found:
                others = [
                    k for k in free if ROLE_OF_NAME.get(plain_name(self._names[k]), role) == role
                ]
                vague = self._called(_VAGUE[role], others)
                found = others if vague or not self._headed or len(self._names) == 2 else []
        elif role == "user" and not self._headed and "cell" not in self.taken:
            found = [k for k in free if set(self._sample[k]) - _METHODS]
            numbers = self._holding(r"(\d+|-)$", found)
            if len(found) == len(numbers) + 1:
                return [k for k in found if k not in numbers]
            if len(found) == 1:  # a lone column of numbers may as well be sizes
                return [self._only(role, [])]
        return [self._only(role, found)] if found or role not in _OPTIONAL else []

    def _called(self, wanted: list[str], among: Iterable[int]) -> list[int]:
        return [k for k in among if plain_name(self._names[k]) in wanted]

    def _holding(self, pattern: str, among: list[int]) -> list[int]:
        def mostly(values: list[str]) -> bool:
            return 2 * sum(bool(re.match(pattern, value)) for value in values) > len(values)

        return [k for k in among if mostly(self._sample[k])]

    def _only(self, role: str, candidates: list[int]) -> int:
        if len(candidates) == 1:
            return candidates[0]
        shown = "; ".join(
            f"{k + 1}: {(self._names[k] + ' ') * self._headed}{quoted(self._sample[k][0], 40)}"
            for k in candidates or range(len(self._names))
        )
        cause = "Several columns could hold" if candidates else "No column is known to hold"
        raise InputError(
            f"{cause} the {role} ({printable(shown)}). Choose with --{role}-column: a name or a "
            f"position from 1{', or none' if role in _OPTIONAL else ''}."
        )
