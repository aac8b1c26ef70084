"""Slow, obvious versions of the model, from the paper, sharing no code with the product."""

import itertools
import json
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import optimize, sparse, stats

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
WIDER = json.loads((Path(__file__).parent / "reference_wider.json").read_text())
LAWS = ["multinomial", "binomial", "poisson"]


def keys_of(case, **changes):
    return REFERENCE[case]["scenario"] | changes


def slow_keys(rates, limit, weight, power):
    macro = {"rates": rates, "power": power}
    keys = {"contents": len(rates), "arrivals": "poisson", "weight": weight, "queue_limit": limit}
    return keys | {"macro": macro}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def random_keys(seed, most_states=300):
    rng = np.random.default_rng(seed)
    while True:
        contents = int(rng.integers(1, 4))

        def station(contents=contents):
            power = (
                rng.integers(0, 7, contents).tolist() if rng.random() < 0.5 else rng.uniform(0, 5)
            )
            return {"users": int(rng.integers(0, 4)), "power": power}

        cells = [
            station() | {"cache": (np.flatnonzero(rng.random(contents) < 0.6) + 1).tolist()}
            for _ in range(rng.integers(0, 4))
        ]
        queues = contents + sum(len(cell["cache"]) for cell in cells)
        limit = int(rng.integers(1, 9))
        if (limit + 1) ** queues <= most_states:
            return {
                "contents": contents,
                "popularity": rng.dirichlet(np.full(contents, 2.0)).tolist(),
                "arrivals": LAWS[seed % 3],
                "weight": float(rng.choice([0, 0.3, 1, 2.5])),
                "queue_limit": limit,
                "macro": station(),
                "small_cells": cells,
            }


def wider_keys(seed, most_states=300):
    """Each eight seeds in a row have every mix of channels, interference and separate bands."""
    rng = np.random.default_rng([seed, 1])
    for attempt in itertools.count():
        keys = random_keys(seed + 3000 * attempt, most_states)
        cells = keys["small_cells"]
        if keys["contents"] > 1 and sum(bool(cell["cache"]) for cell in cells) > 1:
            break
    if seed & 1:
        for station in [keys["macro"], *cells]:
            station["channels"] = int(rng.integers(1, 4))
    if seed & 2:
        lists = (rng.permutation(len(cells))[: rng.integers(2, 4)] + 1 for _ in range(2))
        keys["interference"] = [each.tolist() for each in lists]
    return keys | {"shared_band": not seed & 4}


class Obvious:
    """A state is a tuple of lengths, in the order of `queues`."""

    def __init__(self, keys):
        self.keys, self.limit = keys, keys["queue_limit"]
        self.contents = range(1, keys["contents"] + 1)
        self.stations = [keys["macro"], *keys["small_cells"]]
        self.powers = [np.broadcast_to(s["power"], len(self.contents)) for s in self.stations]
        self.caches = [list(self.contents)] + [
            sorted(cell["cache"]) for cell in keys["small_cells"]
        ]
        self.queues = [(n, m) for n, cache in enumerate(self.caches) for m in cache]
        channels = [station.get("channels", 1) for station in self.stations]
        self.owners = [n for n, count in enumerate(channels) for _ in range(count)]
        options = [
            [
                sent + (0,) * (count - size)
                for size in range(count + 1)
                for sent in itertools.combinations(cache, size)
            ]
            for cache, count in zip(self.caches, channels, strict=True)
        ]
        everything = itertools.product(*options[1:], options[0])
        self.actions = list(
            filter(self.feasible, (sum(cells, macro) for *cells, macro in everything))
        )

    def sends(self, action):
        """Each (station, content) on air."""
        return [(n, m) for n, m in zip(self.owners, action, strict=True) if m]

    def feasible(self, action):
        sends = self.sends(action)
        on_air = {n for n, _ in sends}
        return (
            len(set(sends)) == len(sends)
            and all(m in self.caches[n] for n, m in sends)
            and not (self.keys.get("shared_band", True) and 0 in on_air and len(on_air) > 1)
            and all(len(on_air & set(cells)) <= 1 for cells in self.keys.get("interference", []))
        )

    @property
    def states(self):
        return list(itertools.product(range(self.limit + 1), repeat=len(self.queues)))

    def matrix(self, state):
        matrix = np.zeros((len(self.stations), len(self.contents)), dtype=np.float32)
        for (n, m), length in zip(self.queues, state, strict=True):
            matrix[n, m - 1] = length
        return matrix

    def power(self, action):
        return sum(self.powers[n][m - 1] for n, m in self.sends(action))

    def cost(self, state, action):
        return sum(state) + self.keys["weight"] * self.power(action)

    def after(self, state, action):
        pairs, sends = zip(self.queues, state, strict=True), set(self.sends(action))
        return tuple(0 if sends & {(0, m), (n, m)} else length for (n, m), length in pairs)

    def allowed(self, state, action):
        waiting = {queue for queue, length in zip(self.queues, state, strict=True) if length}
        return all(
            any(m == sent and n in (0, station) for station, m in waiting)
            for n, sent in self.sends(action)
        )

    def home(self, n, m):
        return self.queues.index((n, m) if m in self.caches[n] else (0, m))

    def step(self, state, action, arrivals):
        """The next state, and how many requests were dropped."""
        lengths = list(self.after(state, action))
        for (n, column), count in np.ndenumerate(arrivals):
            lengths[self.home(n, column + 1)] += int(count)
        cut = tuple(min(length, self.limit) for length in lengths)
        return cut, sum(lengths) - sum(cut)

    def arrival_law(self):
        shares = self.keys.get("popularity") or [m ** -self.keys["zipf"] for m in self.contents]
        shares = np.array(shares) / sum(shares)
        draws = []
        for n, station in enumerate(self.stations):
            homes = [self.home(n, m) for m in self.contents]
            users = station["users"]
            if self.keys["arrivals"] == "multinomial":
                draws += [[(h, 1, p) for h, p in zip(homes, shares, strict=True)]] * users
                continue
            for home, p in zip(homes, shares, strict=True):
                counts = np.arange(60)
                poisson = self.keys["arrivals"] == "poisson"
                distribution = (
                    stats.poisson.pmf(counts, users * p)
                    if poisson
                    else stats.binom.pmf(counts, users, p)
                )
                draws.append(
                    [
                        (home, k, probability)
                        for k, probability in enumerate(distribution)
                        if probability > 1e-18
                    ]
                )
        distribution = {(0,) * len(self.queues): 1.0}
        for draw in draws:
            grown = defaultdict(float)
            for (counts, before), (home, k, probability) in itertools.product(
                distribution.items(), draw
            ):
                added = (*counts[:home], min(counts[home] + k, self.limit), *counts[home + 1 :])
                grown[added] += before * probability
            distribution = grown
        return distribution

    def explicit(self):
        """Transitions `[action, state, next]` and costs `[state, action]`."""
        states, distribution = self.states, self.arrival_law()
        shape = (self.limit + 1,) * len(self.queues)
        counts, probabilities = np.array(list(distribution)), list(distribution.values())
        rows = {
            state: np.bincount(
                np.ravel_multi_index(np.minimum(counts + state, self.limit).T, shape),
                probabilities,
                len(states),
            )
            for state in states
        }
        transitions = np.array([[rows[self.after(s, u)] for s in states] for u in self.actions])
        return transitions, np.array([[self.cost(s, u) for u in self.actions] for s in states])

    def optimum(self, masked=False):
        keep = [not masked or self.allowed(s, u) for u in self.actions for s in self.states]
        return linear_program(*self.explicit(), keep)

    def long_run(self, table):
        """The share of time in each state from empty queues, by squaring the lazy chain."""
        transitions, _ = self.explicit()
        chain = (transitions[table, np.arange(len(table))] + np.eye(len(table))) / 2
        for _ in range(45):
            chain = chain @ chain
            chain /= chain.sum(axis=1, keepdims=True)
        return chain[0]


def linear_program(transitions, costs, keep=slice(None)):
    """The greatest g with g + V(s) <= cost(s, u) + E V(next) for every state and action."""
    size = len(costs)
    rows = np.concatenate([np.column_stack([np.ones(size), np.eye(size) - p]) for p in transitions])
    bounds = [(None, None), (0, 0)] + [(None, None)] * (size - 1)
    plan = optimize.linprog(
        -np.eye(size + 1)[0], sparse.csr_array(rows[keep]), costs.T.ravel()[keep], bounds=bounds
    )
    assert plan.success, plan.message
    return -plan.fun


def optimum_when_told(keys):
    """Under shifting traffic, where a state also says which ranking the next arrivals follow."""
    rankings, probability = keys["shifting"]["rankings"], 1 / keys["shifting"]["mean_slots"]
    shares = keys.get("popularity") or [m ** -keys["zipf"] for m in range(1, keys["contents"] + 1)]
    by_rank, blocks = sorted(shares, reverse=True), []
    for r, ranking in enumerate(rankings):
        popularity = [by_rank[ranking.index(m + 1)] for m in range(len(shares))]
        transitions, costs = Obvious(keys | {"popularity": popularity}).explicit()
        then = [
            1 - probability if s == r else probability / (len(rankings) - 1)
            for s in range(len(rankings))
        ]
        blocks.append(np.concatenate([p * transitions for p in then], axis=2))
    return linear_program(np.concatenate(blocks, axis=1), np.tile(costs, (len(rankings), 1)))


class Scripted:
    """An arrival process that plays `[slot, stream, N+1, M]`."""

    def __init__(self, slots):
        self.slots = slots

    def start(self, rngs):
        self.played = 0

    def draw(self):
        self.played += 1
        return self.slots[self.played - 1]
