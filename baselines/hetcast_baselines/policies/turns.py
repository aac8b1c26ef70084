"""Which of the interfering cells go on air: the set with the greatest total claim.

Go through the cells in an order that keeps rivals close. All that matters of the choices so far is
which later cells they have silenced: that is a *node*. In the chain 1-2-3, cell 2 has two nodes
(silenced by cell 1, or not), and so has every cell of any chain. Dynamic programming over the nodes
is exact. It serves any cluster of up to 20 cells, and far larger chains and grids. A cluster with
too many nodes is left to local search.
"""

import numpy as np

from hetcast_baselines.policies import _turn_kernels
from hetcast_baselines.policies._turn_kernels import Turns
from hetcast_gym.internal import Network
from hetcast_gym.support import Array

_MOST_NODES_A_CELL = 1024
_MOST_NODES = 100_000  # of a cluster

Step = list[tuple[int, int]]
"""For each node of one cell, the next cell's node if it is silent, and if it is on air (or -1)."""


def clusters(network: Network) -> list[list[int]]:
    """The cells that interference links, each cluster in an order that keeps rivals close."""
    if not network.interference:
        return []
    import networkx

    graph = networkx.Graph(
        (cell, rival) for cell, own in enumerate(network.rivals) for rival in own if cell and rival
    )
    parts = (graph.subgraph(part).copy() for part in networkx.connected_components(graph))
    return [list(networkx.utils.reverse_cuthill_mckee_ordering(part)) for part in parts]


def turns_of(network: Network) -> Turns:
    order, steps, others = [], [], []
    for cluster in clusters(network):
        # A grid that is numbered row by row is already in a better order than any that we find.
        tried = [(each, _steps(network, each)) for each in (sorted(cluster), cluster)]
        fitting = [(each, found) for each, found in tried if found]
        if fitting:
            cells, found = min(fitting, key=lambda pair: sum(map(len, pair[1])))
            order += cells
            steps += found
        else:
            others += cluster
    first_node = np.cumsum([0, *map(len, steps)])
    following = np.array([pair for step in steps for pair in step], dtype=np.int64).reshape(-1, 2)
    offsets = first_node[1:].repeat(np.diff(first_node))[:, np.newaxis]
    if_off, if_on = np.where(following < 0, -1, following + offsets).T.copy()
    return Turns(
        np.array(order, dtype=np.int64),
        first_node,
        if_off,
        if_on,
        np.array(others, dtype=np.int64),
        *network.rivals_end_to_end,
    )


def _steps(network: Network, cells: list[int]) -> list[Step]:
    """None at all if they would have too many nodes."""
    steps: list[Step] = []
    nodes, later, total = [frozenset[int]()], set(cells), 0
    for cell in cells:
        later.remove(cell)
        silences, numbers = later.intersection(network.rivals[cell]), dict[frozenset[int], int]()
        step = []
        for silenced in nodes:
            if_off = numbers.setdefault(silenced - {cell}, len(numbers))
            if_on = (
                -1 if cell in silenced else numbers.setdefault(silenced | silences, len(numbers))
            )
            step.append((if_off, if_on))
        nodes, total = list(numbers), total + len(step)
        if len(nodes) > _MOST_NODES_A_CELL or total > _MOST_NODES:
            return []
        steps.append(step)
    return steps


def cells_on_air(turns: Turns, claims: Array) -> Array:
    """For `claims[batch, N+1]` of at least 0: false for each cell that must give way."""
    on_air, scratch = np.ones(claims.shape, dtype=bool), np.empty(turns.first_node[-1] + 1)
    _turn_kernels.choose_each(turns, np.ascontiguousarray(claims, dtype=float), scratch, on_air)
    return on_air
