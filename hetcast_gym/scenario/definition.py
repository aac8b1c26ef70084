"""The `Scenario` class, a network and its traffic as the keys of a scenario file define them."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w

from hetcast_gym.scenario.changes import LOG_FIXES_THE_TRAFFIC, changed_keys
from hetcast_gym.scenario.demand import Demand
from hetcast_gym.scenario.queue_limits import with_every_limit
from hetcast_gym.scenario.requests import Requests
from hetcast_gym.scenario.schema import CellKeys, ScenarioKeys
from hetcast_gym.scenario.stations import most_popular, network_of
from hetcast_gym.scenario.validation import validate
from hetcast_gym.support import Array, InputError, PathLike, replacing_all
from hetcast_gym.support.errors import ReadOnlyError

# These attributes of a `Scenario` are read-only once they are set.
_READ_ONLY = {"arrivals", "users", "popularity", "rates", "pmf", "network", "digest"}
_READ_ONLY |= {"shifting", "churn", "replay", "layout"}
_ASSIGNABLE = {"name", "action_mode"}  # These are no part of the problem.
# These scenario keys are not attributes. Assigning to one would silently have no effect, so it
# raises instead.
_NON_ATTRIBUTE_KEYS = (
    {*ScenarioKeys.model_fields, *CellKeys.model_fields} - _READ_ONLY - _ASSIGNABLE
)


class Scenario(Demand):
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
        super().__init__(checked, _requests)
        self.name = checked.name or "custom"
        self.action_mode = checked.action_mode
        self.network = with_every_limit(network_of(checked, self.popularity), self)
        self.layout = checked.layout and checked.layout.model_copy(deep=True)
        self.__post_init__()

    def __setattr__(self, name: str, value: object) -> None:
        # Solutions and bounds are cached under `digest`, so the attributes that it hashes must not
        # change.
        if (name in _READ_ONLY and hasattr(self, name)) or name in _NON_ATTRIBUTE_KEYS:
            keys = f"{name}=..." if name in ScenarioKeys.model_fields else "..."
            raise ReadOnlyError(f"A scenario's {name} is read-only: use scenario.replace({keys}).")
        # The keys must follow a new name or action mode, or `save` and `replace` would lose it.
        if name in _ASSIGNABLE and hasattr(self, name):
            self._keys = validate(self.to_dict() | {name: value})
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

    def replace(self, /, **keys: Any) -> "Scenario":
        """Return a copy with some `keys` changed. A value of None removes that key.

        A nested key is a path, with indices from 1: `replace(**{"small_cells[2].users": 5})`. A
        cell's key without a path, such as `users`, is set in every small cell, and `fading` at
        every station. `cache_size` resizes a listed cache, and keeps as much of it as fits. Queue
        limits that HetCast chose are chosen afresh.

        Raises:
            InputError: If a key or a value is invalid, or a key cannot take its full effect, as
                the rates of a replayed log or the caches of a layout cannot.
        """
        changed = changed_keys(self.to_dict(), keys)
        if self.replay is None or "replay" in keys:
            return Scenario(changed)
        # Reuse the loaded log, since a cluster worker may not have the log's file.
        replayed = Scenario(changed, _requests=self.replay.requests)
        if (replayed.rates != self.rates).any():
            raise InputError(f"rates: {LOG_FIXES_THE_TRAFFIC}")
        return replayed

    def with_limits(self, limits: Array | None = None) -> "Scenario":
        """Return a copy with explicit queue limits, so that `replace` does not choose new ones.

        They are this scenario's own limits, unless you give `limits` of shape `[N+1, M]`.
        """
        if limits is None and not self.has_chosen_limits:
            return self
        limits = self.network.queue_limits if limits is None else limits
        macro, *cells = (
            station.model_dump(exclude_none=True, exclude={"count"}) | {"queue_limit": own}
            for station, own in zip(self._keys.each_station(), limits, strict=True)
        )
        return self.replace(macro=macro, small_cells=cells)

    def fitted(self) -> "Scenario":
        """Return a scenario with the same network and constant request rates.

        The rates are this traffic's long-run means, or those fitted to its log. A stationary
        scenario returns itself.
        """
        if self.shifting is not None:
            return with_popularity(self, self.popularity[self.shifting.orders].mean(axis=0))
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

    def __copy__(self) -> "Scenario":
        """Return a copy that shares the read-only parts, and so their cached properties too."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), layout=self.layout and self.layout.model_copy(deep=True))
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        stations, contents = self.network.shape
        return f"<Scenario {self.name!r}: {stations - 1} small cells, {contents} contents>"


def with_popularity(scenario: Scenario, popularity: Array) -> Scenario:
    """Return the scenario with this constant popularity, and with its caches as they are."""
    keys = scenario.with_limits().to_dict()
    for cell in keys["small_cells"]:
        if (size := cell.pop("cache_size", None)) is not None:
            cell["cache"] = most_popular(scenario.popularity, size) + 1
    return Scenario(keys | {"zipf": None, "popularity": popularity, "shifting": None})
