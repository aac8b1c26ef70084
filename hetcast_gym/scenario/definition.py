"""The `Scenario` class, which builds a network and its traffic from the keys of a scenario file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from hetcast_gym.model.costs import Weights
from hetcast_gym.model.fading import Fading
from hetcast_gym.model.network import Network
from hetcast_gym.scenario import queue_limits
from hetcast_gym.scenario.fading import chain_from
from hetcast_gym.scenario.interference import maximal_cliques
from hetcast_gym.scenario.requests import Replay, Requests, load_requests
from hetcast_gym.scenario.schema import (
    STATION_TRAFFIC_KEYS,
    TRAFFIC_KEYS,
    CellKeys,
    ScenarioKeys,
    StationKeys,
)
from hetcast_gym.scenario.validation import validate
from hetcast_gym.support import Array, InputError, PathLike, ReadOnlyArrays, quoted, replacing_all
from hetcast_gym.support.errors import ReadOnlyError
from hetcast_gym.support.limits import MAX_QUEUE_LIMIT

# These attributes of a `Scenario` are read-only once they are set.
_READ_ONLY = {"arrivals", "users", "popularity", "rates", "pmf", "network", "digest"}
_READ_ONLY |= {"shifting", "churn", "replay", "layout"}
# These scenario keys are not attributes. Assigning to one would silently have no effect, so it
# raises instead.
_NON_ATTRIBUTE_KEYS = (
    {*ScenarioKeys.model_fields, *CellKeys.model_fields} - _READ_ONLY - {"name", "action_mode"}
)


@dataclass(frozen=True, eq=False)
class Shifting(ReadOnlyArrays):
    """Popularity that switches at random between rankings, every `mean_slots` slots on average."""

    mean_slots: float
    orders: Array
    """Indices `[ranking, M]`: under ranking r, the popularities are `popularity[orders[r]]`."""


class Churn(NamedTuple):
    """Traffic in which each content switches on and off at random, unseen by the scheduler.

    Only contents that are on get requests. `mean_on` and `mean_off` are mean durations in slots.
    """

    mean_on: float
    mean_off: float

    @property
    def share_on(self) -> float:
        return self.mean_on / (self.mean_on + self.mean_off)


class Scenario(ReadOnlyArrays):
    """A network together with its traffic, validated and read-only.

    Use `replace` to get a changed copy. Two scenarios are equal if they describe the same problem,
    whatever their names. Below, N is the number of small cells and M the number of contents. Area n
    is the users of cell n, and area 0 is the users outside every cell.

    Args:
        keys: The keys of a scenario file, as a dict.

    Attributes:
        name: The name shown on leaderboards.
        network: The `Network`, with the caches, powers, channels, interference, fading, `weight`
            and `queue_limits`. It is all that an agent may know in advance.
        action_mode: The envs' default action encoding, "joint" or "factored".
        arrivals: The arrival distribution, "multinomial", "binomial", "poisson" or "pmf".
        users: The number of users in each area, with shape `[N+1]`. It is 0 for an area that is
            defined by `rates` or `pmf` instead.
        popularity: Each content's share of the requests, with shape `[M]`.
        rates: The mean requests per slot from each area for each content, with shape `[N+1, M]`.
            Under shifting popularity, these are the rates before a ranking reorders the contents.
            Under churn they are long-run means, and for a replayed log they are fitted to the log.
        pmf: If `arrivals` is "pmf", `pmf[n, m - 1, k]` is the probability of k requests from area n
            for content m in a slot. Otherwise None.
        shifting: The `mean_slots` and `orders` of popularity that switches between rankings, or
            None.
        churn: The `mean_on` and `mean_off` slots of contents that come and go, or None.
        replay: The `requests`, `train_slots` and `clear_at_end` of a replayed log, or None.
        layout: The coordinates of the `macro` station, the `cells` and any `users`, and the cells'
            `radius`, or None. They are used only for rendering.

    Raises:
        InputError: If a key is invalid or exceeds its limit. The message names the key.
    """

    def __init__(self, keys: Mapping[str, Any], *, _requests: Requests | None = None) -> None:
        self._keys = checked = validate(keys)
        stations = _each_station(checked)
        self.name = checked.name or "custom"
        self.arrivals = checked.arrivals
        self.action_mode = checked.action_mode
        self.users = np.array([station.users or 0 for station in stations])
        self.pmf = _pmf(stations) if checked.arrivals == "pmf" else None
        self.popularity, self.rates = _demand(checked, stations, self.pmf)
        network = _network(checked, stations, self.popularity)
        self.shifting = _shifting(checked, self.popularity)
        self.churn = Churn(**checked.churn.model_dump()) if checked.churn else None
        self.replay = _replay(checked, network, _requests)
        self.network = self._with_every_limit(network)
        self.layout = checked.layout and checked.layout.model_copy(deep=True)
        self.__post_init__()

    def _with_every_limit(self, network: Network) -> Network:
        """Return the network with a chosen limit for each queue whose limit is still 0."""
        limits, exists = network.queue_limits.copy(), network.queues.exists
        if self.has_chosen_limits:
            chosen = queue_limits.chosen_limits(network, self._peak_load(network))
            limits[exists] = np.where(limits[exists], limits[exists], chosen)
        if (highest := limits[exists].max()) > MAX_QUEUE_LIMIT:
            raise InputError(
                f"queue_limit: at this weight and load, a queue would need to hold {highest:,} "
                f"requests, past the limit of {MAX_QUEUE_LIMIT:,}. Lower the weight, or give a "
                "queue_limit."
            )
        limits[~exists] = highest
        return replace(network, queue_limits=limits)

    def _peak_load(self, network: Network) -> queue_limits.Load:
        queues = network.queues
        if self.replay is not None:
            return queue_limits.log_load(network, self.replay.requests)
        if self.pmf is not None:
            return queue_limits.pmf_load(network, self.pmf)
        if self.shifting is None and self.arrivals == "poisson":
            share_on = self.churn.share_on if self.churn else 1
            return queue_limits.poisson_load(queues.routed(self.rates) / share_on)
        shares = self.popularity[self.shifting.orders].max(0) if self.shifting else self.popularity
        users = queues.routed(np.broadcast_to(self.users[:, np.newaxis], network.shape))
        if self.arrivals == "poisson":
            return queue_limits.poisson_load(users * shares[queues.column])
        return queue_limits.binomial_load(users, shares[queues.column])

    def __setattr__(self, name: str, value: object) -> None:
        # Solutions and bounds are cached under `digest`, so the attributes that it hashes must not
        # change.
        if (name in _READ_ONLY and hasattr(self, name)) or name in _NON_ATTRIBUTE_KEYS:
            keys = f"{name}=..." if name in ScenarioKeys.model_fields else "..."
            raise ReadOnlyError(f"A scenario's {name} is read-only: use scenario.replace({keys}).")
        super().__setattr__(name, value)

    @property
    def stationary(self) -> bool:
        """Whether the arrival distribution is the same in every slot.

        This is false under shifting popularity, churn or a replayed log. The exact solver needs it
        to be true.
        """
        return self.shifting is None and self.churn is None and self.replay is None

    @property
    def has_chosen_limits(self) -> bool:
        """Whether some station has no `queue_limit`, so that HetCast chose its queues' limits."""
        keys = self._keys
        return not (keys.queue_limit or all(s.queue_limit for s in [keys.macro, *keys.small_cells]))

    @property
    def scored_slots(self) -> int | None:
        """The number of slots of a replayed log that are held out for scoring, or else None."""
        if self.replay is None:
            return None
        return self.replay.requests.slots - self.replay.train_slots

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario's keys as a new dict, which `load_scenario` accepts."""
        return self._keys.model_dump(exclude_none=True)

    def replace(self, **keys: Any) -> "Scenario":
        """Return a copy with some top-level `keys` changed. A value of None removes that key.

        Queue limits that HetCast chose are chosen afresh, to suit the new keys.
        """
        merged = self.to_dict() | keys
        kept = {key: value for key, value in merged.items() if value is not None}
        if self.replay is None or "replay" in keys:
            return Scenario(kept)
        # Reuse the loaded log, since a cluster worker may not have the log's file.
        return Scenario(kept, _requests=self.replay.requests)

    def with_limits(self, limits: Array | None = None) -> "Scenario":
        """Return a copy whose keys state every queue's limit, so that `replace` keeps the limits.

        They are this scenario's own limits, unless you give `limits` of shape `[N+1, M]`.
        """
        if limits is None and not self.has_chosen_limits:
            return self
        limits = self.network.queue_limits if limits is None else limits
        macro, *cells = (
            station.model_dump(exclude_none=True, exclude={"count"}) | {"queue_limit": own}
            for station, own in zip(_each_station(self._keys), limits, strict=True)
        )
        return self.replace(macro=macro, small_cells=cells)

    def fitted(self) -> "Scenario":
        """Return a scenario with the same network and constant request rates.

        The rates are this traffic's long-run means, or those fitted to its log. A stationary
        scenario returns itself.
        """
        if self.shifting is not None:
            mean = np.mean([phase.popularity for phase in phases(self)], axis=0)
            return _with_popularity(self, mean)
        return self if self.stationary else self.with_limits().replace(replay=None, churn=None)

    def save(self, path: PathLike) -> None:
        """Write the scenario to `path` as TOML.

        If it replays a log, saving to `x.toml` also writes the requests to `x.requests.npz`.
        """
        keys, paths = self.to_dict(), [Path(path)]
        if self.replay is not None:
            paths.append(Path(path).with_suffix(".requests.npz"))
            keys["replay"] |= {"file": paths[1].name, "checksum": self.replay.requests.checksum}
        # The TOML file is replaced first. If the process dies before the log is replaced too, the
        # checksum reveals the mismatch on loading.
        with replacing_all(paths) as scratch:
            scratch[0].write_text(tomli_w.dumps(keys), encoding="utf-8")
            if self.replay is not None:
                self.replay.requests.save(scratch[1])

    @cached_property
    def digest(self) -> str:
        """A hash of the problem, used for equality and as a cache key.

        It may change between releases.
        """
        network = self.network
        facts: list[Any] = [self.arrivals, network.shape, network.weight, network.queue_limit]
        arrays = [network.cached, network.power, self.users, self.rates.round(12)]
        # Optional features are hashed only if present, so adding one changes no existing digest.
        if not network.is_the_papers:
            facts += [network.channels.tolist(), network.cliques]
        if network.caches_change or self.churn or network.weights.drop is not None:
            facts += [network.caches_change, self.churn, network.weights]
        if network.queue_limits.min() < network.queue_limit:
            arrays.append(network.queue_limits)
        if self.pmf is not None:
            arrays.append(self.pmf)
        if network.fading is not None:
            arrays += [network.fading.factors, network.fading.transitions]
        if self._keys.shifting is not None:
            facts.append(self._keys.shifting.model_dump())
        if self.replay is not None:
            log = self.replay.requests
            facts += [self.replay.train_slots, *["clear at end"] * self.replay.clear_at_end]
            arrays += [log.starts, log.entries, log.counts]
        digest = hashlib.sha256(repr(facts).encode())
        for array in arrays:
            digest.update(array.tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        stations, contents = self.network.shape
        return f"<Scenario {self.name!r}: {stations - 1} small cells, {contents} contents>"


def with_rates(scenario: Scenario, rates: Array, fixed_caches: Array | None = None) -> Scenario:
    """Return the same network under Poisson traffic with `rates[N+1, M]` mean requests per slot.

    With a third axis, `rates` is instead the distribution of the requests in a slot, as in `pmf`.
    All keys but the traffic's are copied, so keys that are added to the schema are kept too. If
    `fixed_caches[N+1, M]` is given, the cells hold those contents and cannot swap.
    """
    given = scenario.with_limits()._keys
    cached = scenario.network.cached if fixed_caches is None else fixed_caches
    arrivals, key = ("pmf", "pmf") if rates.ndim == 3 else ("poisson", "rates")
    dropped = TRAFFIC_KEYS | {"macro", "small_cells"}
    keys = given.model_dump(exclude_none=True, exclude=dropped)
    keys.get("layout", {}).pop("users", None)  # Users' positions would reveal the request rates.
    if fixed_caches is not None:
        keys.pop("fetch_cost", None)

    def station(n: int, own: StationKeys) -> dict[str, Any]:
        kept = own.model_dump(
            exclude_none=True, exclude=STATION_TRAFFIC_KEYS | {"cache_size", "count"}
        )
        return kept | {key: rates[n]} | ({"cache": np.flatnonzero(cached[n]) + 1} if n else {})

    macro, *cells = (station(n, own) for n, own in enumerate(_each_station(given)))
    return Scenario(keys | {"arrivals": arrivals, "macro": macro, "small_cells": cells})


def without_traffic(scenario: Scenario) -> Scenario:
    """Return the scenario with every request rate set to 0, so that a learner may be shown it."""
    return with_rates(scenario, np.zeros(scenario.network.shape))


def phases(scenario: Scenario) -> list[Scenario]:
    """Return a stationary scenario for each popularity ranking of a shifting scenario."""
    if scenario.shifting is None:
        raise InputError(f"{quoted(scenario.name)} has no [shifting] table.")
    orders = scenario.shifting.orders
    return [_with_popularity(scenario, scenario.popularity[order]) for order in orders]


def _with_popularity(scenario: Scenario, popularity: Array) -> Scenario:
    keys = scenario.with_limits().to_dict()
    for cell in keys["small_cells"]:
        if (size := cell.pop("cache_size", None)) is not None:
            cell["cache"] = _most_popular(scenario.popularity, size) + 1
    return Scenario(keys | {"zipf": None, "popularity": popularity, "shifting": None})


def _each_station(keys: ScenarioKeys) -> list[StationKeys]:
    return [keys.macro, *(cell for cell in keys.small_cells for _ in range(cell.count))]


def _pmf(stations: list[StationKeys]) -> Array:
    rows = [row for station in stations for row in station.pmf or []]
    pmf = np.zeros((len(rows), max(map(len, rows))))
    for padded, row in zip(pmf, rows, strict=True):
        padded[: len(row)] = row
    pmf = pmf[:, : np.flatnonzero(pmf.any(axis=0))[-1] + 1]
    return (pmf / pmf.sum(axis=1, keepdims=True)).reshape(len(stations), -1, pmf.shape[1])


def _demand(
    keys: ScenarioKeys, stations: list[StationKeys], pmf: Array | None
) -> tuple[Array, Array]:
    """Return each content's share of the requests `[M]`, and the request rates `[N+1, M]`."""
    shares = np.arange(1.0, keys.contents + 1) ** -(keys.zipf or 0)
    if keys.popularity is not None:
        shares = np.array(keys.popularity, dtype=float)
    shares /= shares.sum()
    if pmf is None:
        rates = np.array(
            [s.rates if s.users is None else s.users * shares for s in stations], float
        )
    else:
        rates = pmf @ np.arange(pmf.shape[2])
    if any(station.users is None for station in stations) and rates.any():
        shares = rates.sum(axis=0) / rates.sum()
    return shares, rates


def _most_popular(popularity: Array, size: int) -> Array:
    return np.argsort(-popularity, kind="stable")[:size]


def _network(keys: ScenarioKeys, stations: list[StationKeys], popularity: Array) -> Network:
    """Build the network, with a limit of 0 for each queue whose limit the keys leave out."""
    cached = np.zeros((len(stations), keys.contents), dtype=bool)
    power = np.zeros((len(stations), keys.contents + 1))
    limits = np.empty(cached.shape, np.int64)
    for n, station in enumerate(stations):
        limits[n] = station.queue_limit or keys.queue_limit or 0
        if (cache := getattr(station, "cache", None)) is not None:
            cached[n, np.array(cache, dtype=int) - 1] = True
        else:
            cached[n, _most_popular(popularity, getattr(station, "cache_size", keys.contents))] = 1
        power[n, 1:] = (cached[n] | (keys.fetch_cost is not None)) * station.power
    drop_cost = None if keys.drop_cost is None else float(keys.drop_cost)
    fades = any(station.fading for station in stations)
    return Network(
        cached,
        power,
        Weights(float(keys.weight), float(keys.fetch_cost or 0), drop_cost),
        limits,
        channels=np.array([station.channels or 1 for station in stations]),
        shared_band=keys.shared_band is not False,
        caches_change=keys.fetch_cost is not None,
        interference=maximal_cliques(keys.interference or [], len(stations) - 1),
        fading=Fading.of([chain_from(station.fading) for station in stations]) if fades else None,
    )


def _shifting(keys: ScenarioKeys, popularity: Array) -> Shifting | None:
    if keys.shifting is None:
        return None
    rank_of_content = np.argsort(keys.shifting.rankings, axis=1)
    orders = np.argsort(-popularity, kind="stable")[rank_of_content]
    return Shifting(keys.shifting.mean_slots, orders)


def _replay(keys: ScenarioKeys, network: Network, loaded: Requests | None) -> Replay | None:
    if keys.replay is None:
        return None
    requests = loaded or load_requests(keys.replay.file)
    if keys.replay.checksum not in (None, requests.checksum):
        raise InputError(
            f"replay.file: {keys.replay.file} holds other requests than this scenario was made "
            "with. Run `hetcast trace` again, or remove replay.checksum to use the file as it is."
        )
    if requests.shape != network.shape:
        raise InputError(
            f"replay.file: the log has {requests.shape[0] - 1} small cells and {requests.shape[1]} "
            f"contents, but the scenario has {network.shape[0] - 1} and {network.shape[1]}."
        )
    if keys.replay.train_slots >= requests.slots:
        raise InputError(
            f"replay.train_slots: expected fewer than the log's {requests.slots:,} slots, "
            "so that some are left for scoring."
        )
    return Replay(requests, keys.replay.train_slots, keys.replay.clear_at_end is not False)
