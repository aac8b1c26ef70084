"""The slow, obvious model again, with a limit for each queue, any pmf, and fading."""

import itertools
import json
from collections import defaultdict
from pathlib import Path

import numpy as np

from obvious import Obvious, random_keys, wider_keys

REFERENCE = json.loads((Path(__file__).parent / "reference_model.json").read_text())
STEADY = {"power_factor": [1], "probabilities": [1]}


def station_keys(seed, most_states=400):
    """Seven seeds in a row have every mix of the three keys. Every third also has wider air."""
    rng, mix = np.random.default_rng([seed, 2]), seed % 7 + 1
    for attempt in itertools.count():
        keys = (random_keys if seed % 3 else wider_keys)(seed + 3000 * attempt, most_states)
        for station in [keys["macro"], *keys["small_cells"]]:
            if mix & 1 and rng.random() < 0.8:
                station["queue_limit"] = rng.integers(1, 7, keys["contents"]).tolist()
            if mix & 2:
                del station["users"]
                sizes = rng.integers(1, 5, keys["contents"])
                station["pmf"] = [rng.dirichlet([4, 1, 1, 1][:size]).tolist() for size in sizes]
            if mix & 4 and rng.random() < 0.7:
                states = int(rng.integers(2, 4))
                station["fading"] = {
                    "power_factor": rng.uniform(0, 3, states).tolist(),
                    "transition": rng.dirichlet(np.ones(states), states).tolist(),
                }
        if mix & 2:
            keys = {key: keys[key] for key in keys if key != "popularity"} | {"arrivals": "pmf"}
        model = ObviousFading(keys)
        if np.prod([len(model.channels), *model.sides]) <= most_states:
            return keys


class ObviousFading(Obvious):
    """A state is a pair: each station's channel state, and the queue lengths."""

    def __init__(self, keys):
        super().__init__(keys)
        limits = [station.get("queue_limit", keys["queue_limit"]) for station in self.stations]
        self.sides = [
            np.broadcast_to(limits[n], keys["contents"])[m - 1] + 1 for n, m in self.queues
        ]
        self.limit = max(self.sides) - 1
        self.fading = [station.get("fading", STEADY) for station in self.stations]
        self.channels = list(
            itertools.product(*(range(len(f["power_factor"])) for f in self.fading))
        )

    @property
    def states(self):
        return list(itertools.product(self.channels, itertools.product(*map(range, self.sides))))

    def arrival_law(self):
        if self.keys.get("arrivals") != "pmf":
            return super().arrival_law()
        distribution = {(0,) * len(self.queues): 1.0}
        for (n, station), m in itertools.product(enumerate(self.stations), self.contents):
            grown, home = defaultdict(float), self.home(n, m)
            for (counts, before), (k, probability) in itertools.product(
                distribution.items(), enumerate(station["pmf"][m - 1])
            ):
                grown[*counts[:home], min(counts[home] + k, self.limit), *counts[home + 1 :]] += (
                    before * probability
                )
            distribution = grown
        return distribution

    def moves(self, now, then):
        return np.prod(
            [
                (own["transition"][a] if "transition" in own else own["probabilities"])[b]
                for own, a, b in zip(self.fading, now, then, strict=True)
            ]
        )

    def cost(self, state, action):
        channels, lengths = state
        powers = [np.broadcast_to(s["power"], len(self.contents)) for s in self.stations]
        factors = [own["power_factor"][c] for own, c in zip(self.fading, channels, strict=True)]
        power = sum(powers[n][m - 1] * factors[n] for n, m in self.sends(action))
        return sum(lengths) + self.keys["weight"] * power

    def explicit(self):
        states, distribution, size = self.states, self.arrival_law(), np.prod(self.sides)
        counts, probabilities, limits = (
            np.array(list(distribution)),
            list(distribution.values()),
            np.array(self.sides) - 1,
        )
        by_queues = {
            lengths: np.bincount(
                np.ravel_multi_index(np.minimum(counts + lengths, limits).T, self.sides),
                probabilities,
                size,
            )
            for _, lengths in states[:size]
        }
        by_channels = {
            now: [self.moves(now, then) for then in self.channels] for now in self.channels
        }
        transitions = [
            [np.outer(by_channels[c], by_queues[self.after(x, u)]).ravel() for c, x in states]
            for u in self.actions
        ]
        return np.array(transitions), np.array(
            [[self.cost(s, u) for u in self.actions] for s in states]
        )
