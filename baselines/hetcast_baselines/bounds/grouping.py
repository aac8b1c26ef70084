"""Dealing each content's queues into as few groups as a budget of states allows.

Any groups and any caps give a valid bound. These choices only make it tight.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds.box import Box, count_states
from hetcast_baselines.bounds.group import Members
from hetcast_baselines.bounds.habits import Habits
from hetcast_gym.support import Array

# How many standard deviations a cap leaves above a queue's usual length. Fewer groups gain much
# more than higher caps, so only a content that is whole gets more than the first.
_MARGINS = 1, 2, 3, 4
_WORTH_OF_A_MARGIN = 0.1  # beside one group fewer
_CHEAP_STATES = 3000  # a smaller group takes as long, so it may as well keep the full limit
_MOST_GROUPS = 600  # each is a row of every plane in the search's linear program


@dataclass(frozen=True, eq=False)
class Deal:
    """One content's groups."""

    groups: list[Members]
    states: int


class Dealer:
    """`queues_of[content]` lists each content's queues."""

    def __init__(self, habits: Habits, queues_of: list[Array], limit: int) -> None:
        self._habits, self._queues_of, self._limit = habits, queues_of, limit
        self._gathered = habits.gathered
        self._caps = {margin: self._caps_with(margin) for margin in _MARGINS}

    def singly(self, content: int) -> Deal:
        """A group for each queue."""
        return self._deal(content, self._queues_of[content][:, np.newaxis], _MARGINS[-1])

    def whole(self, content: int, margin: int = _MARGINS[0]) -> Deal:
        return self._deal(content, [self._queues_of[content]], margin)

    def improved(self, deals: dict[int, Deal], budget: int) -> list[Members]:
        """Make the cheapest improvement to any content's deal, until `budget` states are spent.

        A content starts with its entry in `deals`, or else with no groups.
        """
        deals, nothing = dict(deals), Deal([], 0)
        states = sum(deal.states for deal in deals.values())
        groups = sum(len(deal.groups) for deal in deals.values())
        ladders = [self._ladder(m, deals.get(m), budget) for m in range(len(self._queues_of))]
        offers = [offer for ladder in ladders if (offer := next(ladder, None))]
        heapq.heapify(offers)
        while offers:
            _, content, deal = heapq.heappop(offers)
            held = deals.get(content, nothing)
            more_states = deal.states - held.states
            more_groups = len(deal.groups) - len(held.groups)
            if more_states > 0 and states + more_states > budget:
                continue
            if more_groups <= 0 or groups + more_groups <= _MOST_GROUPS:
                deals[content], states, groups = deal, states + more_states, groups + more_groups
            if offer := next(ladders[content], None):
                heapq.heappush(offers, offer)
        return [group for content in sorted(deals) for group in deals[content].groups]

    def _ladder(
        self, content: int, start: Deal | None, most_states: int
    ) -> Iterator[tuple[float, int, Deal]]:
        """Ever better deals, each with how dear it is: fewer groups, and then higher caps."""
        queues = len(self._queues_of[content])
        if queues == 1:
            return
        parts_now = queues if start is None else len(start.groups)
        for parts in sorted({-(-queues // size) for size in range(2, queues + 1)}, reverse=True):
            if parts < parts_now:
                deal = self._deal(content, self._hands(content, parts), _MARGINS[0])
                if deal.states > most_states:
                    return
                yield deal.states, content, deal
        for margin in _MARGINS[1:]:
            deal = self.whole(content, margin)
            yield deal.states / _WORTH_OF_A_MARGIN, content, deal

    def _hands(self, content: int, parts: int) -> list[Array]:
        """Cut the queues, busiest first, into runs with about equally many states."""
        queues = self._queues_of[content]
        order = queues[np.argsort(-self._gathered[:, queues].mean(axis=0), kind="stable")]
        digits = np.log1p(self._caps[_MARGINS[0]][order])
        hand_of = ((digits.cumsum() - digits / 2) / digits.sum() * parts).astype(int)
        return [np.sort(order[hand_of == hand]) for hand in np.unique(hand_of)]

    def _deal(self, content: int, hands: list[Array] | Array, margin: int) -> Deal:
        groups = [Members(content, hand, self._box(hand, margin)) for hand in hands]
        return Deal(groups, sum(count_states(group.box) for group in groups))

    def _caps_with(self, margin: int) -> Array:
        """A queue is cleared by the macro station or by its cell, whichever comes first."""
        by_macro = self._gathered + margin * np.sqrt(self._gathered) + margin**2 / 6
        by_cell = self._habits.threshold * (1 + margin / 6) + margin / 3
        caps = np.minimum(by_macro, by_cell).max(axis=0)
        return np.ceil(caps.clip(1, self._limit)).astype(np.int64)

    def _box(self, queues: Array, margin: int) -> Box:
        if (self._limit + 1) ** len(queues) <= _CHEAP_STATES and len(queues) > 1:
            return Box(np.full(len(queues), self._limit), self._limit * len(queues))
        # Under a total below the group's cost, resting there would be cheaper than being served.
        caps, cost = self._caps[margin][queues], self._habits.cost[:, queues].sum(axis=1).max()
        total = int(min(np.ceil(max(cost, 0) * (1 + margin / 10) + margin / 1.5), caps.sum()))
        return Box(np.minimum(caps, total), total)
