"""Building a scenario from the coordinates of its stations and users."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from hetcast_gym.scenario.coordinates import UNITS, Sites, in_metres
from hetcast_gym.scenario.definition import Scenario
from hetcast_gym.scenario.fading import fading_table
from hetcast_gym.scenario.generator import in_range
from hetcast_gym.support import (
    Array,
    InputError,
    choices,
    limits,
    printable,
    quoted,
    require_choice,
    require_count,
)

PathLoss = Callable[[Array], Any] | tuple[float, float]
_MIN_DISTANCE = 10.0  # Path-loss models do not hold at distances below this many metres.
_MOST_DISTANCE = 200_000.0  # No station on the ground reaches this many metres.
_MOST_PAIRS = 20_000_000  # This limits the size of the user-by-station and user-by-content arrays.
_USUAL_ZIPF = 0.8
# Callers may pass these keys of the scenario. The others are computed from the layout.
_FURTHER_KEYS = (
    *("name", "weight", "queue_limit", "drop_cost", "action_mode", "shared_band", "fetch_cost"),
    *("churn", "replay", "format_version"),
)
# These arguments decide the keys that are computed.
_DECIDED_BY = {
    "power": "`received_dbm` and the path losses",
    "rates": "`user_rate` and `popularity`",
    "cache": "`caches`",
    "interference": "`interference_distance`",
}


def layout_scenario(
    cells: Any,
    users: Any,
    radius: float,
    *,
    contents: int,
    cache_size: int | None = None,
    caches: Sequence[Sequence[int]] | None = None,
    macro: Any = None,
    units: str = "metres",
    zipf: float = _USUAL_ZIPF,
    popularity: Any = None,
    user_rate: Any = 0.1,
    macro_path_loss: PathLoss = (128.1, 37.6),
    cell_path_loss: PathLoss = (140.7, 36.7),
    received_dbm: float = -80,
    interference_distance: float | None = None,
    channels: int = 1,
    cell_channels: int = 1,
    fading: Mapping[str, Any] | bool | None = None,
    **keys: Any,
) -> Scenario:
    """Build a scenario with Poisson arrivals from the positions of stations and users.

    Distances are in metres, and powers in watts. Where cells overlap, each request goes to the
    strongest covering cell that caches its content, and only that cell or the macro station can
    serve it. A station's power is the power needed to reach its user with the highest path loss.
    The macro station must reach all users.

    Args:
        cells: The small cells' coordinates, `[cell, 2]`.
        users: The users' coordinates, `[user, 2]`.
        radius: A cell covers the users within this distance.
        contents: The number of contents, M.
        cache_size: The number of contents that each cell caches. A cell takes the most requested
            contents of the users for whom it is the strongest cell.
        caches: In place of `cache_size`, a list of contents for each cell, counted from 1.
        macro: The macro station's coordinates. By default it stands in the middle of the smallest
            rectangle around the cells and users.
        units: "metres" if coordinates are (x, y), or "degrees" if they are (latitude, longitude).
            `radius` and all other distances are always in metres.
        zipf: The exponent of the Zipf distribution of popularity.
        popularity: In place of `zipf`, each content's share of the requests: `[M]`, or `[user, M]`.
        user_rate: A user's mean requests per slot: one number, or one for each user.
        macro_path_loss: `(a, b)` for a loss of a + b log10(km) dB, or a function from an array of
            distances in metres to losses in dB. Distances under 10 metres count as 10.
        cell_path_loss: The small cells' path loss, in the same form as `macro_path_loss`.
        received_dbm: The power that a user must receive, in dBm.
        interference_distance: Cells that are nearer than this interfere. By default it is twice the
            radius, so that cells interfere if their coverage overlaps.
        channels: The number of contents that the macro station can send in one slot.
        cell_channels: The number of contents that each small cell can send in one slot.
        fading: If given, each station's power varies by its own Markov chain. True gives a
            two-state (Gilbert-Elliott) chain with a mean power factor of 1. A dict has the keys of
            a scenario's `fading` table.
        keys: Further keys of the scenario. By default `weight` is 1, `action_mode` is "factored",
            and HetCast chooses the queue limits.

    Raises:
        InputError: If the coordinates are not finite or cannot be in these `units`, an argument is
            invalid, or the layout is too large.
    """
    cells, users = _points("cells", cells), _points("users", users)
    macro = _points("macro", [] if macro is None else [macro])
    require_choice("units", units, UNITS)
    require_count("contents", contents)
    _require_sizes(len(cells), len(users), contents)
    radius = float(_numbers("radius", radius, [()], signed=True))
    cells, users, (macro,) = in_metres(Sites(cells, users, macro), units, radius)
    apart = (
        2 * radius
        if interference_distance is None
        else _numbers("interference_distance", interference_distance, [()])
    )
    received_dbm = float(_numbers("received_dbm", received_dbm, [()], signed=True))
    _require_further_keys(keys)
    of_macro, of_cells = (
        {"channels": in_range(name, count), "fading": fading_table(fading)}
        for name, count in [("channels", channels), ("cell_channels", cell_channels)]
    )
    demand = _demand(len(users), contents, zipf, popularity, user_rate)

    distances = _distances(cells, users)
    cell_losses = _losses("cell_path_loss", cell_path_loss, distances)
    covering = np.where(distances <= radius, cell_losses, np.inf)
    # Row 0 gives the macro station a huge path loss, so that it is the strongest station only for
    # users whom no cell covers.
    losses = np.vstack([np.full(len(users), 1e300), covering])
    strongest = losses.argmin(axis=0)
    cached = _caches(len(cells), demand, strongest, cache_size, caches)

    rates, worst_loss = np.zeros((1 + len(cells), contents)), np.full(1 + len(cells), -np.inf)
    for column, (asked, holders) in enumerate(zip(demand.T, cached.T, strict=True)):
        serving = np.flatnonzero(holders)[losses[holders].argmin(axis=0)]
        rates[:, column] = np.bincount(np.where(serving > 0, serving, strongest), asked, len(rates))
        np.maximum.at(
            worst_loss, serving[asked > 0], losses[serving, np.arange(len(users))][asked > 0]
        )
    # A cell that serves no user gets the power needed at the edge of its coverage.
    worst_loss[np.isinf(worst_loss)] = _losses(
        "cell_path_loss", cell_path_loss, np.array([radius])
    )[0]
    from_macro = _distances(macro[np.newaxis], users)
    if from_macro.max() > _MOST_DISTANCE and not callable(macro_path_loss):
        raise InputError(
            f"A user is {from_macro.max() / 1000:,.0f} km from the macro station, past the limit "
            f"of {_MOST_DISTANCE / 1000:.0f} km. Check that `macro`, the cells and the users are "
            f"all in {units}, with the same origin and the same order of coordinates."
        )
    worst_loss[0] = _losses("macro_path_loss", macro_path_loss, from_macro).max()
    watts = 10 ** ((received_dbm + worst_loss - 30) / 10)

    pairs = np.argwhere(np.triu(_distances(cells, cells) < apart, k=1)) + 1
    small_cells = [
        {"rates": rates[n], "power": watts[n], "cache": np.flatnonzero(cached[n]) + 1} | of_cells
        for n in range(1, len(rates))
    ]
    return Scenario(
        {"name": "layout", "weight": 1, "action_mode": "factored", **keys}
        | {
            "contents": contents,
            "arrivals": "poisson",
            "interference": pairs if len(pairs) else None,
        }
        | {"macro": {"rates": rates[0], "power": watts[0]} | of_macro, "small_cells": small_cells}
        | {"layout": {"macro": macro, "cells": cells, "users": users, "radius": radius}}
    )


def _require_further_keys(keys: Mapping[str, Any]) -> None:
    for key in keys:
        if key in _DECIDED_BY:
            raise InputError(f"{key}: a layout computes it from {_DECIDED_BY[key]}.")
        if key not in _FURTHER_KEYS:
            *arguments, _ = inspect.signature(layout_scenario).parameters
            allowed = choices(key, [*arguments, *_FURTHER_KEYS])
            raise InputError(f"{printable(key)}: layout_scenario does not take it. {allowed}")


def _numbers(name: str, given: Any, shapes: list[tuple[int, ...]], signed: bool = False) -> Array:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {quoted(given)}.") from None
    if values.shape not in shapes:
        allowed = " or ".join(f"of shape {shape}" if shape else "one number" for shape in shapes)
        raise InputError(f"{name} must be {allowed}, not of shape {values.shape}.")
    if (wrong := ~np.isfinite(values) | ((values < 0) & (not signed))).any():
        at_least = "" if signed else " and at least 0"
        raise InputError(f"{name} must be finite{at_least}, not {values[wrong].flat[0]}.")
    return values


def _points(name: str, given: Any) -> Array:
    count = len(given) if np.iterable(given) and isinstance(given, Sized) else 1
    if count == 0:
        return np.empty((0, 2))
    return _numbers(f"The coordinates of {name}", given, [(count, 2)], signed=True)


def _require_sizes(cells: int, users: int, contents: int) -> None:
    if not users:
        raise InputError("users: a layout needs at least one user.")
    if cells > limits.MAX_CELLS or (cells + 1) * contents > limits.MAX_ENTRIES:
        raise InputError(
            f"cells, contents: a scenario is limited to {limits.MAX_CELLS:,} cells, and to "
            f"{limits.MAX_ENTRIES:,} entries of its queue matrix."
        )
    if max(users, cells) * max(cells + 1, contents) > _MOST_PAIRS:
        raise InputError(
            "users: the number of users times the number of stations or contents is limited to "
            f"{_MOST_PAIRS:,}."
        )


def _distances(origins: Array, targets: Array) -> Array:
    return np.hypot(*(origins[:, np.newaxis, axis] - targets[:, axis] for axis in (0, 1)))


def _losses(name: str, model: PathLoss, distances: Array) -> Array:
    """Return the path loss in dB at each distance in metres."""
    distances = np.maximum(distances, _MIN_DISTANCE)
    if callable(model):
        return _numbers(f"What {name} returns", model(distances), [distances.shape], signed=True)
    at_one_km, per_decade = _numbers(name, model, [(2,)], signed=True)
    return at_one_km + per_decade * np.log10(distances / 1000)


def _demand(users: int, contents: int, zipf: Any, popularity: Any, user_rate: Any) -> Array:
    """Return each user's mean requests per slot for each content, with shape `[user, M]`."""
    if popularity is None:
        exponent = _numbers("zipf", zipf, [()])
        popularity = np.arange(1.0, contents + 1) ** -exponent
    elif zipf not in (None, _USUAL_ZIPF):
        raise InputError("Give only one of zipf and popularity.")
    shares = _numbers("popularity", popularity, [(contents,), (users, contents)])
    if not (totals := shares.sum(axis=-1, keepdims=True)).all():
        raise InputError("popularity: every user must want some content.")
    rates = _numbers("user_rate", user_rate, [(), (users,)])
    return np.broadcast_to(rates.reshape(-1, 1) * shares / totals, (users, contents))


def _caches(cells: int, demand: Array, strongest: Array, size: int | None, given: Any) -> Array:
    """Return booleans `[N+1, M]` for what each station caches. Row 0 (macro) is all true."""
    contents = demand.shape[1]
    cached = np.zeros((1 + cells, contents), bool)
    cached[0] = True
    if cells and (size is None) == (given is None):
        raise InputError("Give exactly one of cache_size and caches.")
    if size is not None:
        require_count("cache_size", size, 0)
        if size > contents:
            raise InputError(f"cache_size: expected 0 to {contents}, not {size}.")
        for n in range(1, 1 + cells):
            # Contents that are equally popular in a cell are ranked by the demand of all users.
            favourites = np.lexsort([-demand.sum(axis=0), -demand[strongest == n].sum(axis=0)])
            cached[n, favourites[:size]] = True
    elif given is not None:
        if not (np.iterable(given) and isinstance(given, Sized)) or len(given) != cells:
            raise InputError(f"caches: expected {cells} lists of contents, one for each cell.")
        for n, cache in enumerate(given, 1):
            listed = list(cache) if np.iterable(cache) else [cache]
            if not all(isinstance(m, numbers.Integral) and 1 <= int(m) <= contents for m in listed):
                raise InputError(
                    f"caches: cell {n} must list contents from 1 to {contents}, not "
                    f"{quoted(cache)}."
                )
            cached[n, np.array(listed, int) - 1] = True
    return cached
