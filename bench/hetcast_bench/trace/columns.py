"""Guessing what each column of a log holds, from its name and its first values.

A column's *role* is the time, content, user, cell or count of a request. Columns are identified by
their position, counted from 0.
"""

import re
from collections.abc import Sequence
from itertools import groupby

from hetcast_bench.trace import fields, times
from hetcast_gym import InputError
from hetcast_gym.support import choices, printable, quoted

# The usual names of the time, content, user, cell and count columns, as `plain_name` gives them.
_NAMES = {
    "time": "time timestamp ts datetime epoch unixtime unixtimestamp timems timestampms times "
    "timesec requesttime eventtime timelocal timeutc timestamputc timeiso8601 createdat when t",
    "content": "content contentid url uri path object objectid objid item itemid video videoid "
    "movie movieid file fileid filename resource page request requesturi csuristem csuri key "
    "requestline requesturl cachekey objectkey objkey asset assetid",
    "user": "user userid host client clientid clientip ip ipaddress remoteaddr remotehost cip uid "
    "ue ueid username remoteip remoteaddress clientaddr clientaddress srcip sourceip srcaddr "
    "viewer visitor customer subscriber listener",
    "cell": "cell cellid station stationid basestation bs bsid sector ap",
    "count": "count opcount requestcount reqcount hitcount requests numrequests hits cnt nrequests "
    "totalrequests nreq reqcnt numops accesscount",
}
# Vague names for each role (time, content and so on), used only if no column has a usual name.
_AMBIGUOUS_NAMES = {
    "time": ["date"],
    "content": ["id", "name"],
    "user": [],
    "cell": [],
    "count": [],
}
_MOST_SHOWN = 40  # A message lists at most this many columns.
OPTIONAL = "user", "cell", "count"
# Names of columns that might give the number of requests that a row stands for.
_MAY_COUNT = (
    r"n|num|freq|frequency|weight|qty|quantity|repeats?|occurrences|nreqs?|.*(?<!ac)(?<!dis)count"
    r"|.*(?:cnt|views|plays|clicks|downloads|hits|requests|reqs|accesses)"
)
# Names of columns that certainly do not hold users.
_NO_USERS = (
    r".*(?:size|bytes|length|status|code|method|duration|latency|taken|ttl|referr?er|agent|query"
    r"|port|protocol|type|rating)|op|operation|response"
)
_SITE = r"site|domain|vhost|virtualhost|cshost|httphost|servername|ssitename"
_WHOLE_NUMBER = r"\+?\d+(\.0*|(\.\d+)?[eE]\+?\d+)?$"
_DATE, _CLOCK = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}$", r"\d\d?:\d\d"
# Matches a data type at the end of a column name, as in `user_id:token` or `time (int64)`.
_TYPE = (
    r"\s*[:(\[<]\s*(?:token|float|double|real|decimal|(?:u|big|small)?int|integer|long|number"
    r"|numeric|str|string|text|utf|n?(?:var)?char|object|category|categorical|id|uuid|datetime"
    r"|timestamp|date)\d*(?:_seq|\([\d, ]+\))?\s*[)\]>]?$"
)
_WHOLE_URL = "https?://"  # A column of full URLs may hold either contents or HTTP referrers.
_PATH = f"/|{fields.REQUEST_LINE}"
URL = f"{_PATH}|{_WHOLE_URL}"
_NAME_AND_NUMBER = r"[\w-]+:\d{4,5}$"
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "-", ""}
ROLE_OF_NAME = {
    name: role for role in _NAMES for name in _NAMES[role].split() + _AMBIGUOUS_NAMES[role]
}


def untyped(name: str) -> str:
    """Return a column name in lower case, without a type suffix such as `:token`."""
    return re.sub(_TYPE, "", name.lower().strip())


def plain_name(name: str) -> str:
    """Return a column name in lower case, without any type suffix, punctuation or spaces."""
    return re.sub(r"[\W_]", "", untyped(name))


class Columns:
    """Assigns a log's columns to roles, such as time or content, and words the related messages.

    `sample` holds the first values of each column, and `taken` the columns chosen for each role.
    """

    def __init__(self, names: list[str], sample: list[list[str]], has_header: bool) -> None:
        self._names, self._sample, self._has_header = names, sample, has_header
        self.taken: dict[str, list[int]] = {}
        self.ambiguous: dict[str, list[int]] = {}
        """The candidate columns for each role, such as time or user, that could not be guessed."""

    def position(self, role: str, name: str) -> int:
        """Return the index of the column that the user chose by name, or by position from 1."""
        if name.isdecimal() and 1 <= int(name) <= len(self._names):
            return int(name) - 1
        matches = [k for k, each in enumerate(self._names) if each == name]
        matches = matches or self._called([plain_name(name)], range(len(self._names)))
        if not matches:
            raise InputError(
                f"--{role}-column: no column {quoted(name)}. {choices(name, self._names)}"
            )
        if len(matches) > 1:
            raise InputError(
                f"--{role}-column: several columns are called {quoted(name)} "
                f"({self._shown(matches)}). Give a position."
            )
        return matches[0]

    def guess(self, role: str) -> list[int]:
        """Return the columns that seem to hold `role`, such as time, judged by name, then values.

        If the choice is ambiguous, return an empty list and record the candidates in `ambiguous`.
        """
        free = [k for k in self._untaken() if set(self._sample[k]) - {"", "-"}]
        found = self._called(_NAMES[role].split(), free)
        if role == "time":
            if joined := self._date_and_clock(found, free):
                return joined
            unnamed = [k for k in free if self._role_by_name(k) in (None, "time")]
            stamps = self.holding(times.LOOKS_LIKE_A_TIME, unnamed)
            stamps = [k for k in stamps if k in found or not self._are_ids(k)]
            if (
                not self._has_header
            ):  # Prefer formatted dates, because a long number could be an id.
                stamps = self.holding(r"[^-/:T ]*[-/:T ]", stamps) or stamps
            # A column that is named "time" may hold durations, so consider timestamp columns too.
            if not set(found) & set(stamps):
                found = found + (stamps or self._called(["date"], free))
        elif role == "count":
            found = [
                k for k in self.holding(_WHOLE_NUMBER, found) if not self._counts_cache_hits(k)
            ]
        elif role == "content":
            found = self._contents(found, free)
        elif role == "user" and self._has_header and not found and "cell" not in self.taken:
            # Beside the time and the content, a sole column of recurring ids names the users.
            if len(left := self._may_hold_users()) == 1:
                name, values = plain_name(self._names[left[0]]), self._sample[left[0]]
                found = left if name.endswith("id") and 2 * len(set(values)) < len(values) else []
        elif role == "user" and not self._has_header and "cell" not in self.taken:
            referrers = self.holding(_WHOLE_URL, free)
            found = [k for k in free if set(self._sample[k]) - _METHODS and k not in referrers]
            numbers = self.holding(r"(\d+([.,]\d+)?|-)$", found)
            if len(found) == len(numbers) + 1:
                return [k for k in found if k not in numbers]
            if len(found) == 1:  # These numbers may be file sizes rather than user ids, so ask.
                return self._only(role, [])
        return self._only(role, found) if found or role not in OPTIONAL else []

    def _untaken(self) -> list[int]:
        used = {k for positions in self.taken.values() for k in positions}
        return [k for k in range(len(self._sample)) if k not in used]

    def _are_ids(self, k: int) -> bool:
        """Return whether column `k` holds numeric ids that merely look like Unix timestamps.

        The evidence is that its values recur, while some column increases as real timestamps do.
        """

        def grows(values: list[str]) -> bool:
            numbers = [float(value) for value in values if re.fullmatch(r"\d+(\.\d*)?", value)]
            return 2 * len(numbers) > len(values) and sorted(numbers) == numbers != numbers[::-1]

        own = self._sample[k]
        comes_back = 4 * len(set(own)) < 3 * len(list(groupby(own)))
        return comes_back and bool(self.holding(r"\d+$", [k])) and any(map(grows, self._sample))

    def _counts_cache_hits(self, k: int) -> bool:
        """Return whether column `k` seems to count cache hits, rather than requests.

        Such a column contains zeros, and a row with 0 hits is still a request.
        """
        return "hit" in self._names[k].lower() and "0" in self._sample[k]

    def _date_and_clock(self, named: list[int], free: list[int]) -> list[int]:
        """Return the two columns that hold the date and the time of day, or an empty list."""
        dates = self.holding(_DATE, free) or self.holding(r"\d{8}$", self._called(["date"], free))
        clocks = self.holding(_CLOCK, free) or self.holding(r"\d{1,6}$", named)
        # If the log also has a full timestamp, the date and clock columns may be something else,
        # such as a video's release date and its length.
        whole = set(self.holding(times.LOOKS_LIKE_A_TIME, named)) - set(dates)
        if whole and not self.holding(_CLOCK, named):
            return []
        return dates + clocks if len(dates) == len(clocks) == 1 else []

    def _contents(self, named: list[int], free: list[int]) -> list[int]:
        urls = [k for k in self.holding(URL, free) if "refer" not in self._names[k].lower()]
        # Distrust a nested key whose value never changes: `log.file.path` names the log file, not a
        # content.
        if any("." not in self._names[k] or len(set(self._sample[k])) > 1 for k in named):
            return named
        if named or urls:
            return sorted({*named, *urls})
        others = [k for k in free if self._role_by_name(k) in (None, "content")]
        vague = self._called(_AMBIGUOUS_NAMES["content"], others)
        return others if vague or not self._has_header or len(self._names) == 2 else []

    def _role_by_name(self, k: int) -> str | None:
        return ROLE_OF_NAME.get(plain_name(self._names[k]))

    def unread_counts(self) -> list[str]:
        """Return a warning for each column that might hold request counts, but is not read."""
        named = [
            k for k, name in enumerate(self._names) if re.fullmatch(_MAY_COUNT, plain_name(name))
        ]
        return [
            f"Each row was counted as one request. If {quoted(self._names[k])} holds the number of "
            "requests in a row, give it as --count-column; otherwise give --count-column none."
            for k in named
            if any(re.match(r"[-+]?\d", value) for value in self._sample[k])
        ]

    def _may_hold_users(self) -> list[int]:
        return [
            k
            for k in self._untaken()
            if not re.fullmatch(f"{_NO_USERS}|{_MAY_COUNT}|{_SITE}", plain_name(self._names[k]))
            and self._role_by_name(k) is None
            and len(set(self._sample[k])) > 1
        ]

    def possible_users(self) -> list[str]:
        """Return a warning that lists the unused columns that might hold the users, if any do."""
        left = self._may_hold_users()
        warning = (
            "No column was taken for the user, so the requests are spread over the areas one by "
            f"one. If one of ({self._shown(left)}) holds the users, give it as --user-column; "
            "otherwise give --user-column none."
        )
        return [warning] if left else []

    def possible_sites(self) -> list[str]:
        """Warn of each unused column of web site names, since two sites may share a URL path."""
        paths = self.holding(_PATH, self.taken["content"])
        return [
            f"Equal paths on different sites count as one content. If {quoted(self._names[k])} "
            f"holds the sites, give --content-column {k + 1}+{paths[0] + 1}."
            for k in self._untaken()
            if paths
            and re.fullmatch(_SITE, plain_name(self._names[k]))
            and len(set(self._sample[k]) - {"", "-"}) > 1
        ]

    def possible_referrers(self) -> list[str]:
        """Return a warning if the column chosen for the content might hold HTTP referrers.

        Logs put the referrer after the content, so an unused earlier column may be the content.
        """
        return [
            f"Column {k + 1} was taken for the content. If its URLs are referrers, give "
            "--content-column."
            for k in self.holding(_WHOLE_URL, self.taken["content"])
            if any(other < k for other in self._untaken())
        ]

    def possible_ports(self) -> list[str]:
        """Return a warning if users look like `pc7:40001`, where the number might be a port."""
        return [
            f"Users such as {quoted(self._sample[k][0])} count as different for each number. If "
            "those are ports, remove them from the log."
            for k in self.holding(_NAME_AND_NUMBER, self.taken.get("user", []))
            if len({value.partition(":")[0] for value in self._sample[k]}) > 1
        ]

    def _called(self, wanted: list[str], among: Sequence[int]) -> list[int]:
        """Return the columns whose name, or else the end of whose dotted name, is in `wanted`."""
        whole = [k for k in among if plain_name(self._names[k]) in wanted]
        return whole or [k for k in among if plain_name(self._names[k].split(".")[-1]) in wanted]

    def holding(self, pattern: str, among: Sequence[int]) -> list[int]:
        """Return the columns in `among` in which most sampled values match the regex `pattern`."""

        def mostly(values: list[str]) -> bool:
            return 2 * sum(bool(re.match(pattern, value)) for value in values) > len(values)

        return [k for k in among if mostly(self._sample[k])]

    def _only(self, role: str, candidates: list[int]) -> list[int]:
        if len(candidates) == 1:
            return candidates
        self.ambiguous[role] = candidates
        return []

    def _shown(self, positions: Sequence[int]) -> str:
        def column(k: int) -> str:
            name = f"{self._names[k]} " if self._has_header else ""
            return f"{k + 1}: {name}{quoted(self._sample[k][0], 40)}"

        return printable("; ".join(map(column, positions[:_MOST_SHOWN])))

    def question(self) -> str:
        """Return an error message that asks the user to choose the columns that are ambiguous."""
        everything = range(len(self._names))
        if not self._has_header:
            return (
                f"The log has no header. Its columns are ({self._shown(everything)}). Say what "
                f"each holds: {self._options()}. Add --cell-column if a column names the cell, and "
                "--delimiter if these are not its columns."
            )
        return " ".join(
            f"{'Several columns could hold' if candidates else 'No column is known to hold'} the "
            f"{role} ({self._shown(candidates or everything)}). Choose with --{role}-column: a "
            f"name or a position from 1{', or none' if role in OPTIONAL else ''}."
            for role, candidates in self.ambiguous.items()
        )

    def _options(self) -> str:
        """Return the column options to suggest for a log that has no header.

        Only timestamps and URL paths can be recognised by their values. Other columns are shown as
        N.
        """
        paths = self.holding(_PATH, self.taken.get("content", []))
        known = {"time": self.taken.get("time", []), "content": paths, "user": []}
        return (
            " ".join(
                f"--{role}-column {'+'.join(str(k + 1) for k in positions) or 'N'}"
                for role, positions in known.items()
            )
            + " (or none)"
        )
