"""Which column holds the time, the content, the user and the cell."""

import re

from hetcast_bench.trace import times
from hetcast_bench.trace.options import LogFormat
from hetcast_gym.errors import InputError, choices, printable, quoted

_NAMES = {
    "time": "time timestamp ts datetime epoch unixtime unixtimestamp timems timestampms times "
    "timesec requesttime eventtime timelocal timeutc timestamputc createdat when t",
    "content": "content contentid url uri path object objectid objid item itemid video videoid "
    "movie movieid file fileid filename resource page request requesturi csuristem key",
    "user": "user userid host client clientid clientip ip ipaddress remoteaddr remotehost cip uid "
    "ue ueid username",
    "cell": "cell cellid station stationid basestation bs bsid sector ap",
}
_LAST_RESORT = {"time": ["date"], "content": ["id", "name"], "user": [], "cell": []}
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "-", ""}
ROLE_OF_NAME = {name: role for role in _NAMES for name in _NAMES[role].split() + _LAST_RESORT[role]}


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def find_roles(
    names: list[str], columns: list[list[str]], given: LogFormat, headed: bool
) -> tuple[list[int], int, int | None, int | None]:
    plain, chosen = [plain_name(name) for name in names], given.columns()

    def share(k: int, pattern: str) -> float:
        return sum(bool(re.match(pattern, field)) for field in columns[k]) / len(columns[k])

    def position(role: str, name: str) -> int:
        if name.isdigit() and 1 <= int(name) <= len(names):
            return int(name) - 1
        matches = [k for k in range(len(names)) if names[k] == name]
        matches = matches or [k for k in range(len(names)) if plain[k] == plain_name(name) != ""]
        if not matches:
            raise InputError(f"--{role}-column: no column {quoted(name)}. {choices(name, names)}")
        return only(role, matches)

    def only(role: str, candidates: list[int]) -> int:
        if len(candidates) == 1:
            return candidates[0]
        shown = ", ".join(
            f"{k + 1}: {names[k] + ' ' if headed else ''}{quoted(columns[k][0], 40)}"
            for k in candidates or range(len(names))
        )
        cause = "Several columns could hold" if candidates else "No column is known to hold"
        none = ", or none" * (role in ("user", "cell"))
        raise InputError(
            f"{cause} the {role} ({printable(shown)}). Choose with --{role}-column: a name or a "
            f"position from 1{none}."
        )

    taken = {
        role: [position(role, part) for part in ([name] if name in names else name.split("+"))]
        for role, name in chosen.items()
        if name is not None and not (name == "none" and role in ("user", "cell"))
    }
    for role in (role for role in _NAMES if chosen[role] is None):
        free = [k for k in range(len(names)) if not any(k in ks for ks in taken.values())]
        free = [k for k in free if set(columns[k]) - {"", "-"}]
        found = [k for k in free if plain[k] in _NAMES[role].split()]
        found = found or [k for k in free if plain[k] in _LAST_RESORT[role]]
        if role == "time":
            dates = [k for k in free if share(k, r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}$") > 0.5]
            clocks = [k for k in free if share(k, r"\d\d?:\d\d") > 0.5]
            if len(dates) == len(clocks) == 1:
                taken[role] = dates + clocks
                continue
            found = found or [k for k in free if share(k, times.LOOKS_LIKE_A_TIME) > 0.5]
        elif role == "content" and not found:
            found = [k for k in free if share(k, "/|https?://") > 0.5] or free
        elif role == "user" and not headed and "cell" not in taken:
            found = [k for k in free if set(columns[k]) - _METHODS]
            if found:
                words = [k for k in found if share(k, r"(\d+|-)$") < 0.5]
                # A lone column of numbers may as well be sizes.
                found = words if len(words) == 1 else found if len(found) > 1 else [only(role, [])]
        if found or role in ("time", "content"):
            taken[role] = [only(role, found)]
    if set(taken["time"]) & set(taken["content"]):
        raise InputError("--time-column and --content-column name the same column.")
    user, cell = (taken[role][0] if role in taken else None for role in ("user", "cell"))
    return taken["time"], taken["content"][0], user, cell
