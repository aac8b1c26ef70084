"""Parsing the `vary` argument of `compare`, and setting one nested parameter of a scenario."""

import copy
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import CellKeys, ScenarioKeys
from hetcast_gym.support import choices, printable, quoted

_MOST_VALUES = 1000
# A key is a name, followed by further names and by indices, such as `small_cells[2].users`.
_KEY = re.compile(r"[a-z_]+(\.[a-z_]+|\[[0-9]{1,9}\])*")
# Each pair is two ways to give one parameter, so setting the first key removes the second.
_REPLACES = {"cache_size": "cache", "zipf": "popularity", "users": "rates"}
_FORMS = 'as in "zipf=0,0.5,1" or {"zipf": [0, 0.5, 1]}'


def parsed(vary: Any) -> tuple[str, list[float]]:
    """Return the key to vary and its distinct values, from text or from a dict with one key."""
    if isinstance(vary, str):
        name, _, listed = vary.partition("=")
        vary = {name.strip(): listed.split(",") if listed.strip() else []}
    key, given = next(iter(vary.items())) if isinstance(vary, Mapping) and vary else (None, ())
    is_listed = isinstance(given, Iterable) and not isinstance(given, str)
    if not (isinstance(key, str) and is_listed and len(vary) == 1):
        raise InputError(f"vary takes one key and its values, {_FORMS}, not {quoted(vary)}.")
    values = [_number(key, value) for value in itertools.islice(given, _MOST_VALUES + 1)]
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"vary: give {quoted(key)} from 1 to {_MOST_VALUES:,} values, {_FORMS}.")
    return key, list(dict.fromkeys(values))


def _number(key: str, given: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(value := float(given)) and not isinstance(given, bool):
            return int(value) if value.is_integer() else value
    raise InputError(f"vary: the values of {quoted(key)} must be numbers, not {quoted(given)}.")


def varied(scenario: Scenario, key: str, value: float) -> Scenario:
    """Return a copy of the scenario in which the parameter `key` is set to `value`.

    `key` is a path such as `macro.power`, `small_cells[2].users` or `macro.rates[1]`, with indices
    counted from 1. Both `small_cells.users` and plain `users` set the value in every small cell.
    """
    path, keys = _path_of(key), scenario.to_dict()
    _require_an_effect(path, keys)
    if path[0] == "small_cells" and any(isinstance(step, int) for step in path[1:2]):
        cells = keys["small_cells"]
        keys["small_cells"] = [
            copy.deepcopy(cell) | {"count": 1} for cell in cells for _ in range(cell["count"])
        ]
    try:
        _set(keys, path, value)
        before = scenario.to_dict()
        changed = [name for name in before | keys if before.get(name) != keys.get(name)]
        return scenario.replace(**{name: keys.get(name) for name in changed})
    except InputError as error:
        raise InputError(f"vary: with {printable(key)} = {value:.12g}, {error}") from None


def _path_of(key: str) -> list[str | int]:
    """Split a key such as `small_cells[2].users` into a full path of names and indices."""
    steps = re.findall("[a-z_]+|[0-9]+", key) if _KEY.fullmatch(key) else [key]
    path = [steps[0], *(int(step) if step.isdigit() else step for step in steps[1:])]
    if path[0] in ScenarioKeys.model_fields:
        return path
    if path[0] == "cells":
        return ["small_cells", *path[1:]]
    if path[0] in CellKeys.model_fields:
        return ["small_cells", *path]
    allowed = choices(path[0], {**ScenarioKeys.model_fields, **CellKeys.model_fields})
    raise InputError(f"vary: unknown key {quoted(key)}. {allowed}")


def _require_an_effect(path: list[str | int], keys: dict[str, Any]) -> None:
    if path[0] == "layout":
        raise InputError(
            "vary: only the picture uses `layout`. Call layout_scenario for each value instead."
        )
    stations = [keys["macro"], *keys.get("small_cells", [])]
    if path == ["queue_limit"] and all("queue_limit" in station for station in stations):
        raise InputError(
            "vary: every station has its own queue_limit, so the scenario's has no effect. Vary "
            "macro.queue_limit or small_cells.queue_limit."
        )


def _set(holder: Any, path: list[str | int], value: float) -> None:
    step, *rest = path
    if isinstance(step, int):
        if not (isinstance(holder, list) and 1 <= step <= len(holder)):
            raise InputError(f"there is no list with an entry {step}. Entries count from 1.")
        if rest:
            _set(holder[step - 1], rest, value)
        else:
            holder[step - 1] = value
    elif isinstance(holder, list):
        for table in holder:
            _set(table, path, value)
    elif not isinstance(holder, dict):
        raise InputError(f"there is no table that could hold {step}.")
    elif rest:
        if not holder.get(step):
            raise InputError(f"the scenario has no {step}.")
        _set(holder[step], rest, value)
    elif step == "cache_size" and _can_resize(holder, value):
        holder["cache"] = _resized_cache(holder, int(value))
    else:
        holder[step] = value
        holder.pop(_REPLACES.get(step), None)


def _can_resize(cell: dict[str, Any], size: float) -> bool:
    return "cache" in cell and "rates" in cell and size in range(len(cell["rates"]) + 1)


def _resized_cache(cell: dict[str, Any], size: int) -> list[int]:
    """Return the contents that a cell caches after its cache is resized to `size`.

    Contents that are already cached come first, and then those that the cell's users request most.
    """
    contents = range(1, len(cell["rates"]) + 1)
    ranked = sorted(contents, key=lambda m: (m not in cell["cache"], -cell["rates"][m - 1]))
    return sorted(ranked[:size])
