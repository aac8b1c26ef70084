"""The input features of the `residual-ppo` policy, computed from a fluid model of the queues.

The features do not depend on the size or the cost scale of the radio network. Fractions are used as
they are. Ratios go through `_log`, which takes the logarithm, subtracts a typical value and divides
by a typical spread, so that inputs lie roughly between -1 and 1. A send's value is expressed as its
*margin* over the send's price. A queue's *progress* is its length divided by the number of requests
that a typical send serves.

Saved weights depend on these constants and on the order of the features.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hetcast_agents.shared.fluid_approximation import FluidApproximation, fluid_approximation_of
from hetcast_agents.shared.scale import macro_cost_scale
from hetcast_gym.support import Array

# The lengths of the feature vectors. Each ends with the vector whose length is added here.
NETWORK_FEATURES = 10
STATION_FEATURES = 11 + NETWORK_FEATURES
CONTENT_FEATURES = 13 + STATION_FEATURES
QUEUE_FEATURES = 15 + STATION_FEATURES
SWAP_FEATURES = 3 + QUEUE_FEATURES


class Rows(NamedTuple):
    """Feature vectors, with a row for each station, content or queue in a batch, except padding."""

    table: Array
    """The records of the stations, contents or queues from which the features were computed."""
    where: tuple[Tensor, ...]
    """The index in `table` of the station, content or queue that each feature vector describes."""
    features: Tensor

    def field(self, name: str) -> Tensor:
        """Return the quantity `name` of every station, content or queue, shaped like `table`."""
        return torch.from_numpy(self.table[name].copy()).to(self.features.device)

    def spread(self, outputs: Tensor) -> Tensor:
        """Scatter `outputs[row, k]` back to the batch's padded shape, with 0 for padding."""
        return outputs.new_zeros(*self.table.shape, outputs.shape[1]).index_put(self.where, outputs)


class Features(NamedTuple):
    """The inputs of the `residual-ppo` actor and critic, for a batch of observations."""

    stations: Rows
    contents: Callable[[], Rows]
    """Computes the features of every content that has a waiting request. It is a function because
    only the critic needs these features."""
    macro_sends: Rows
    cell_sends: Rows
    swaps: tuple[Rows, Rows] | None
    """The features of the candidates to fetch into a cache and to evict. None if caches are fixed.
    """
    scale: Tensor
    """`[batch]`: the unit of cost, the estimated cost in power and channel use of a macro send."""
    horizon: Tensor


def features_of(observed: dict[str, Tensor]) -> Features:
    """Compute the actor's and critic's inputs from observations of queues and estimated rates."""
    seen = {key: part.cpu().numpy() for key, part in observed.items()}
    fluid, scale = fluid_approximation_of(seen), macro_cost_scale(observed)

    def tensor(array: Array) -> Tensor:
        return torch.from_numpy(array).to(scale.device)

    def rows(table: Array, where: tuple[Array, ...], features: Array) -> Rows:
        return Rows(table, tuple(map(tensor, where)), tensor(features))

    unit = scale.cpu().numpy()
    network = _of_network(seen, fluid, unit)
    stations, present = _of_stations(fluid, unit, network), seen["channels"].nonzero()

    by_macro = fluid.sends[:, 0]
    ranked = by_macro["content"].nonzero()
    of_ranked = _of_contents(seen, fluid, stations, ranked[0], by_macro["content"][ranked] - 1)

    def waited_for() -> Rows:
        where = fluid.contents["waiting"].nonzero()
        return rows(fluid.contents, where, _of_contents(seen, fluid, stations, *where))

    def queues(table: Array, cached: bool | None = None) -> Rows:
        b, cell, _ = where = table["content"].nonzero()
        return rows(
            table, where, _of_queues(seen, fluid, stations, _at(table, *where), b, cell, cached)
        )

    swapping = fluid.horizon.any()
    return Features(
        rows(fluid.stations, present, stations[present]),
        waited_for,
        rows(by_macro, ranked, of_ranked),
        queues(fluid.sends[:, 1:]),
        (queues(fluid.fetches, False), queues(fluid.evictions, True)) if swapping else None,
        scale,
        tensor(fluid.horizon),
    )


def _of_network(seen: dict[str, Array], fluid: FluidApproximation, scale: Array) -> Array:
    macro, cells, contents = fluid.stations[:, 0], fluid.stations[:, 1:], fluid.contents
    present = cells["capacity"] > 0
    count, rate = present.sum(axis=1, dtype=np.float32), contents["rate"].sum(axis=1)
    movement = (np.abs(_log(seen["levels"])) * contents["rate"]).sum(axis=1) / rate
    return _joined(
        cost_scale=_log(scale, 6, 3),
        macro_price=_log(macro["price"] / scale, -1),
        cells_prices=_log((1 + cells["price"].sum(axis=1)) / (1 + macro["price"]), 0, 2),
        macro_power=_log(macro["power"] / scale, -2, 2),
        cell_count=_log(1 + count, 2),
        uncached_share=2 * macro["rate"] / rate - 1,
        separate_bands=1 - seen["shared_band"][:, 0],
        mean_conflicts=_log(1 + fluid.conflicts.sum(axis=1) / np.maximum(count, 1)),
        movement=np.minimum(movement, 2),
        caches_change=fluid.horizon > 0,
    )


def _of_stations(fluid: FluidApproximation, scale: Array, network: Array) -> Array:
    """Return the neural networks' inputs for every station, `[batch, N+1, STATION_FEATURES]`."""
    stations, best = fluid.stations, fluid.sends["score"]
    price = stations["price"] + 1
    return _joined(
        network[:, np.newaxis].repeat(price.shape[1], axis=1),
        is_macro=np.zeros_like(price) + (np.arange(price.shape[1]) == 0),
        price=_log(price / scale[:, np.newaxis], -2, 2),
        power=_log(stations["power"] / price, -1, 2),
        capacity=_log(stations["capacity"]),
        load=np.minimum(stations["load"], 2),
        rate=_log(stations["rate"], 1, 1.5),
        send_size=_log(stations["send_size"], 2, 1.5),
        backlog=_log((1 + stations["backlog"]) / price, 0, 1.5),
        best=_margin(best[..., 0], stations),
        third_best=_margin(best[..., 2], stations),
        conflicts=_log(1 + fluid.conflicts),
    )


def _of_contents(
    seen: dict[str, Array], fluid: FluidApproximation, stations: Array, b: Array, m: Array
) -> Array:
    content, macro = _at(fluid.contents, b, m), _at(fluid.stations, b, 0)
    waiting, usual = content["waiting"], content["send_size"]
    return _joined(
        stations[b, 0],
        margin=_margin(content["value"], macro),
        value=np.minimum(content["value"] / (1 + macro["price"]), 2),
        progress=np.minimum(content["left"] / usual, 3),
        usual_send_size=_log((1 + usual) / macro["send_size"]),
        until=_log(content["until"], 1.5, 1.5),
        exponent=_log(usual * content["cycle"] / (2 * macro["price"])),
        share_left=content["left"] / waiting,
        waiting=_log(waiting, 2, 2),
        rate=_log(content["rate"], 0, 2),
        level=_log(seen["levels"][b, m]),
        uncached_share_waiting=content["uncached_waiting"] / waiting,
        uncached_share_arriving=content["uncached_rate"] / content["rate"],
        fullest_queue=content["longest"] / seen["queue_limit"][b, 0],
    )


def _of_queues(
    seen: dict[str, Array],
    fluid: FluidApproximation,
    stations: Array,
    queue: Array,
    b: Array,
    cell: Array,
    cached: bool | None,
) -> Array:
    """Return the features of the cells' candidate sends, or of their candidate cache swaps.

    `cached` is None for sends, False for fetches and True for evictions.
    """
    m, waiting, rate = queue["content"] - 1, queue["waiting"], queue["rate"]
    content, own = _at(fluid.contents, b, m), _at(fluid.stations, b, cell + 1)
    usual = np.sqrt(2 * own["price"] * rate)
    features = _joined(
        stations[b, cell + 1],
        margin=_margin(queue["by_cell"], own),
        margin_if_left=_margin(queue["by_macro"], own),
        if_left=_log((1 + queue["by_macro"]) / (1 + queue["by_cell"])),
        progress=np.minimum(waiting / (0.5 + usual), 3),
        usual_send_size=_log((1 + usual) / own["send_size"]),
        until_macro=_log(content["until"], 2.5, 1.5),
        contents_cycle=_log(content["cycle"], 3, 1.5),
        contents_margin=_margin(content["value"], _at(fluid.stations, b, 0)),
        waiting=_log(0.5 + waiting, 1),
        rate=_log(queue["rate"], -2, 2),
        level=_log(seen["levels"][b, m]),
        share_of_contents_waiting=waiting / np.maximum(content["waiting"], 1),
        share_of_contents_rate=_log(queue["rate"] / content["rate"], -2, 2),
        uncached_share_arriving=np.sqrt(content["uncached_rate"] / content["rate"]),
        fullness=waiting / seen["queue_limit"][b, 0],
    )
    if cached is None:
        return features
    return _joined(
        features,
        cached=np.full(len(m), cached),
        saving=_log(0.1 + queue["saving"]),
        backlog_saving=_log(0.1 + queue["backlog_saving"] / fluid.horizon[b]),
    )


def _at(records: Array, *where: Array | int) -> Array:
    """Return `records[where]`, several times faster than NumPy indexes a structured array."""
    return records.reshape(-1).take(np.ravel_multi_index(where, records.shape))


def _log(ratio: Array, usual: float = 0, spread: float = 1) -> Array:
    logarithm = np.log(ratio + 1e-3)
    # Skip subtracting 0 and dividing by 1, because NumPy's overhead dominates on small batches.
    logarithm = logarithm - usual if usual else logarithm
    return logarithm if spread == 1 else logarithm / spread


def _margin(value: Array, station: Array) -> Array:
    """Return asinh of a broadcast's net saving (`value` minus its cost) per request served."""
    return np.arcsinh(2 * (value - station["price"]) / np.maximum(station["send_size"], 1)) / 2


def _joined(*context: Array, **own: Array) -> Array:
    columns = np.array(list(own.values()), np.float32)
    return np.concatenate([columns.transpose(*range(1, columns.ndim), 0), *context], axis=-1)
