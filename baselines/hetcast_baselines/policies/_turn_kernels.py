"""The compiled choice of which interfering cells go on air, behind `turns`."""

from typing import NamedTuple

from hetcast_gym.support import Array, kernel

_MOST_ROUNDS = 20


class Turns(NamedTuple):
    order: Array
    """The cells that are chosen exactly, in the order of the steps."""
    first_node: Array
    """`[step + 1]`: where each step's nodes begin. The one node after the last step ends all."""
    if_off: Array
    """`[node]`: the node that follows if this step's cell stays silent,"""
    if_on: Array
    """and if it goes on air; -1 if an earlier cell has silenced it."""
    others: Array
    """The cells that are chosen by local search."""
    first_rival: Array
    rivals: Array
    """Each station's rivals, end to end."""


@kernel(_nrt=False)
def choose(turns: Turns, claims: Array, best_from: Array, on_air: Array) -> None:
    """Set `on_air` for the interfering cells. `claims[N+1]` are at least 0.

    `best_from[node]` is scratch: the most that the cells from a node's step on can claim.
    """
    order, first_node, if_off, if_on = turns.order, turns.first_node, turns.if_off, turns.if_on
    best_from[first_node[-1]] = 0.0
    for step in range(len(order) - 1, -1, -1):
        claim = claims[order[step]]
        for node in range(first_node[step], first_node[step + 1]):
            best = best_from[if_off[node]]
            if if_on[node] >= 0:
                best = max(best, claim + best_from[if_on[node]])
            best_from[node] = best
    node = 0
    for cell in order:
        on_air[cell] = best_from[node] > best_from[if_off[node]]
        node = if_on[node] if on_air[cell] else if_off[node]
    _search(turns, claims, on_air)


@kernel(_nrt=False)
def _search(turns: Turns, claims: Array, on_air: Array) -> None:
    """Let a cell in if it claims more than the rivals that it would silence; let a cell out if
    the rivals that only it silences claim more. Each move gains, so this ends."""
    for cell in turns.others:
        on_air[cell] = False
    for _ in range(_MOST_ROUNDS):
        moved = False
        for cell in turns.others:
            rivals = turns.rivals[turns.first_rival[cell] : turns.first_rival[cell + 1]]
            if on_air[cell]:
                moved |= _give_way(turns, claims, on_air, cell)
            elif claims[cell] > _claimed_by_rivals(turns, claims, on_air, cell):
                for rival in rivals:
                    if rival:
                        on_air[rival] = False
                on_air[cell] = moved = True
        if not moved:
            break


@kernel(inline="always")
def _claimed_by_rivals(turns: Turns, claims: Array, on_air: Array, cell: int) -> float:
    total = 0.0
    for k in range(turns.first_rival[cell], turns.first_rival[cell + 1]):
        if turns.rivals[k] and on_air[turns.rivals[k]]:
            total += claims[turns.rivals[k]]
    return total


@kernel(inline="always")
def _give_way(turns: Turns, claims: Array, on_air: Array, cell: int) -> bool:
    """Try its rivals in its place. None of them is on air yet, so all can be taken back."""
    rivals = turns.rivals[turns.first_rival[cell] : turns.first_rival[cell + 1]]
    on_air[cell], gained = False, 0.0
    for rival in rivals:
        if rival and claims[rival] > 0 and _claimed_by_rivals(turns, claims, on_air, rival) == 0:
            on_air[rival], gained = True, gained + claims[rival]
    if gained > claims[cell]:
        return True
    for rival in rivals:
        if rival:
            on_air[rival] = False
    on_air[cell] = True
    return False


@kernel(_nrt=False)
def choose_each(turns: Turns, claims: Array, best_from: Array, on_air: Array) -> None:
    for b in range(len(claims)):
        choose(turns, claims[b], best_from, on_air[b])
