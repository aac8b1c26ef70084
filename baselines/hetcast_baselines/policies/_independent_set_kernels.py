"""Compiled loops that choose which interfering cells transmit. `independent_sets` explains how."""

from typing import NamedTuple

from hetcast_gym.support import Array, kernel

_MOST_ROUNDS = 20  # Local search for the cells that transmit makes at most this many passes.


class SearchPlan(NamedTuple):
    """The graph of the dynamic program that picks non-interfering cells, with a step per cell.

    A *node* is a state of that program: the set of later cells that are already silenced.
    """

    order: Array
    """The cells that the dynamic program decides, in the order of its steps."""
    first_node: Array
    """`[step + 1]`: the index of each cell's first program state, and then of the final state."""
    if_off: Array
    """`[node]`: the dynamic program's next state if the current cell stays silent."""
    if_on: Array
    """`[node]`: the program's next state if the cell transmits, or -1 if it has been silenced."""
    others: Array
    """The cells that local search decides, as the dynamic program for them would be too large."""
    first_neighbour: Array
    neighbours: Array
    """With `first_neighbour`, the conflict graph in compressed sparse row form."""


@kernel(_nrt=False)
def heaviest_independent_set(
    plan: SearchPlan, weights: Array, best_from: Array, on_air: Array
) -> None:
    """Set `on_air` to the set of non-interfering cells that has the greatest total gain.

    `weights[N+1]` holds the cells' gains, none negative. `best_from[node]` is working memory: the
    most that the remaining cells can add from each state of the dynamic program.
    """
    order, first_node, if_off, if_on = plan.order, plan.first_node, plan.if_off, plan.if_on
    best_from[first_node[-1]] = 0.0
    for step in range(len(order) - 1, -1, -1):
        weight = weights[order[step]]
        for node in range(first_node[step], first_node[step + 1]):
            best = best_from[if_off[node]]
            if if_on[node] >= 0:
                best = max(best, weight + best_from[if_on[node]])
            best_from[node] = best
    node = 0
    for cell in order:
        on_air[cell] = best_from[node] > best_from[if_off[node]]
        node = if_on[node] if on_air[cell] else if_off[node]
    _search(plan, weights, on_air)


@kernel(_nrt=False)
def _search(plan: SearchPlan, weights: Array, on_air: Array) -> None:
    """Choose which of the cells in `plan.others` transmit, by local search.

    A silent cell starts if its gain in `weights` exceeds that of the neighbours it would silence. A
    transmitting cell stops if the neighbours that only it silences would gain more. Every move
    raises the total gain, so the search ends.
    """
    for cell in plan.others:
        on_air[cell] = False
    for _ in range(_MOST_ROUNDS):
        moved = False
        for cell in plan.others:
            neighbours = plan.neighbours[
                plan.first_neighbour[cell] : plan.first_neighbour[cell + 1]
            ]
            if on_air[cell]:
                moved |= _give_way(plan, weights, on_air, cell)
            elif weights[cell] > _neighbours_weight(plan, weights, on_air, cell):
                for neighbour in neighbours:
                    if neighbour:
                        on_air[neighbour] = False
                on_air[cell] = moved = True
        if not moved:
            break


@kernel(inline="always")
def _neighbours_weight(plan: SearchPlan, weights: Array, on_air: Array, cell: int) -> float:
    total = 0.0
    for k in range(plan.first_neighbour[cell], plan.first_neighbour[cell + 1]):
        if plan.neighbours[k] and on_air[plan.neighbours[k]]:
            total += weights[plan.neighbours[k]]
    return total


@kernel(inline="always")
def _give_way(plan: SearchPlan, weights: Array, on_air: Array, cell: int) -> bool:
    """Let a cell's neighbours transmit instead of it if they gain more. Return whether they do.

    None of the neighbours is transmitting beforehand, so undoing the move silences them all.
    """
    neighbours = plan.neighbours[plan.first_neighbour[cell] : plan.first_neighbour[cell + 1]]
    on_air[cell], gained = False, 0.0
    for neighbour in neighbours:
        if (
            neighbour
            and weights[neighbour] > 0
            and _neighbours_weight(plan, weights, on_air, neighbour) == 0
        ):
            on_air[neighbour], gained = True, gained + weights[neighbour]
    if gained > weights[cell]:
        return True
    for neighbour in neighbours:
        if neighbour:
            on_air[neighbour] = False
    on_air[cell] = True
    return False
