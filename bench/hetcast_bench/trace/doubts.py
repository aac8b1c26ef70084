"""Warnings that a log may have been misread, each with its fix."""

from collections.abc import Iterator

import numpy as np

from hetcast_bench.trace.columns import PATH, ROLE_OF_NAME, WHOLE_URL, holding, plain_name, shown
from hetcast_bench.trace.reader import Log
from hetcast_bench.trace.roles import MAY_COUNT, SITE, may_hold_users
from hetcast_gym.support import quoted

_FEWEST_USERS = 5  # A user column with fewer distinct values than this may hold server names.


def doubts(log: Log) -> list[str]:
    return [*_about_values(log), *_about_users(log), *_about_columns(log)]


def _about_values(log: Log) -> Iterator[str]:
    requests, time_format = log.requests, log.roles.time_format
    if requests["content"].min() == requests["content"].max():
        yield (
            f"Every request is for the same content, in column {quoted(log.read_as()['content'])}. "
            "If another column holds the contents, give --content-column."
        )
    year = np.datetime64(requests["time"][len(requests) // 2], "us").astype("M8[Y]")
    if time_format.is_dated and year > np.datetime64("2100"):
        yield (
            f"Times were read as {time_format.name}, which puts them in the year {year}. If they "
            "have another unit, such as ticks of 100 ns, give --time-format."
        )
    for role, groups in log.look_alikes.items():
        if groups:
            # Escape non-ASCII characters, so that invisible differences between the ids show.
            one, other = (ascii(name[:100]) for name in log.labels(role, groups[0][:2]))
            yield (
                f"{sum(map(len, groups)):,} {role} {'names' if role == 'cell' else 'ids'} differ "
                f"from another only by case, spacing or Unicode form, such as {one} and {other}. "
                "They count as different; if they are the same, spell them the same way in the log."
            )


def _about_users(log: Log) -> Iterator[str]:
    if "cell" in log.requests or "user" not in log.requests or not log.requests["user"].count():
        return
    users, column = log.requests["user"].drop_nulls(), str(log.read_as()["user"])
    # A user who makes over half of the requests must have the median of the requests' hashes.
    median = int(np.partition(users.to_numpy(), len(users) // 2)[len(users) // 2])
    may_be_servers = not log.table.has_header or column.lower() == "host"
    if (share := (users == median).sum() / len(log.requests)) > 0.5:
        (busiest,) = log.labels("user", [median])
        yield (
            f"{share:.0%} of the requests are from the same user, {quoted(busiest)} in column "
            f"{quoted(column)}, and so fall in one area. Give another --user-column, or none to "
            "spread them."
        )
    elif may_be_servers and len(users) >= 100 and (count := users.n_unique()) < _FEWEST_USERS:
        (example,) = log.labels("user", [median])
        yield (
            f"Column {quoted(column)} has only {count} users, such as {quoted(example)}. If "
            "those are sites, servers or statuses, give another --user-column, or none."
        )
    for each in holding(r"[\w-]+:\d{4,5}$", log.roles.taken["user"]):
        if len({value.partition(":")[0] for value in each.values}) > 1:
            yield (
                f"Users such as {quoted(each.values[0])} count as different for each number. If "
                "those are ports, remove them from the log."
            )


def _about_columns(log: Log) -> Iterator[str]:
    """Warn of unused log columns that may matter, unless the user chose the columns explicitly."""
    taken, unread, content = log.roles.taken, log.roles.unread, log.roles.taken["content"]
    lacks_users = log.given.user_column is None and not {"user", "cell"} & taken.keys()
    if lacks_users and (left := may_hold_users(unread)):
        yield (
            "No column was taken for the user, so the requests are spread over the areas one by "
            f"one. If one of ({shown(left, log.table.has_header)}) holds the users, give it as "
            "--user-column; otherwise give --user-column none."
        )
    paths = holding(PATH, content) if log.given.content_column is None else []
    for column in unread:
        if paths and column.is_called(SITE) and len(column.distinct) > 1:
            yield (
                f"Equal paths on different sites count as one content. If {quoted(column.name)} "
                f"holds the sites, give --content-column {column.position + 1}+"
                f"{paths[0].position + 1}."
            )
        may_count = column.is_called(MAY_COUNT) and column.values.str.contains(r"^[-+]?\d").any()
        if may_count and "count" not in taken and log.given.count_column is None:
            yield (
                f"Each row was counted as one request. If {quoted(column.name)} holds the number "
                "of requests in a row, give it as --count-column; otherwise give that as none."
            )
    # Logs put the referrer after the content, so an earlier unread column may be the content.
    is_by_values = not (log.table.has_header or log.given.content_column)
    follows_another = any(column.position < content[0].position for column in unread)
    if is_by_values and follows_another and holding(WHOLE_URL, content):
        yield (
            f"Column {content[0].position + 1} was taken for the content. If its URLs are "
            "referrers, give --content-column."
        )
    later = {plain_name(n): n for names in log.table.later_headers.values() for n in names}
    for plain, name in later.items():
        role = ROLE_OF_NAME.get(plain)
        if role in ("user", "cell") and plain not in map(plain_name, log.table.names):
            yield (
                f"A later header adds the {role}, {quoted(name)}, which is not read. To use it, "
                "remove the lines before that one."
            )
