"""The positions at which stations and users are drawn, within a disc of radius 1.

The radii, margins and limits in this module are heuristic, for a readable picture.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hetcast_gym.model.network import Network
from hetcast_gym.scenario import Scenario
from hetcast_gym.support import Array

_MACRO_RADIUS, _MAX_CELL_RADIUS = 0.22, 0.315
_MOST_ARRANGED_CELLS = 150  # More cells are drawn on a ring, even if they interfere.
_MOST_USERS = 3000  # At most this many users are drawn.


class Places(NamedTuple):
    stations: Array
    """Each station's (x, y) position, with shape `[N+1, 2]` and y pointing up."""
    macro_radius: float
    cell_radius: float
    users: Array = np.empty((0, 2))
    coverage: float = 0.0
    """The radius of the area that a cell covers, or 0 if the scenario does not give one."""


def places_of(scenario: Scenario) -> Places:
    """Choose where to draw the stations and users.

    The scenario's `layout` is used if it has one. Otherwise cells that interfere are placed near
    each other, or, if none interfere, the cells form a ring.
    """
    network, layout = scenario.network, scenario.layout
    if layout is None:
        arranged = network.interference and network.shape[0] <= _MOST_ARRANGED_CELLS
        return _by_interference(network) if arranged else _on_a_ring(network.shape[0] - 1)
    cells, users = (
        np.reshape(each or [], (-1, 2)) - layout.macro for each in (layout.cells, layout.users)
    )
    coverage = layout.radius or 0
    reaches = [*np.hypot(*cells.T) + coverage, *np.hypot(*users.T), 1e-9]
    scale = (0.97 if coverage else 0.85) / max(reaches)
    stations = np.vstack([[0, 0], cells]) * scale
    radius = np.clip(
        0.45 * _least_distance(stations), 0.035, min(0.6 * coverage * scale or 1, 0.14)
    )
    return Places(
        stations, max(radius, 0.06), radius, users[:_MOST_USERS] * scale, coverage * scale
    )


def _least_distance(points: Array) -> float:
    from scipy.spatial import KDTree

    return float(KDTree(points).query(points, k=2)[0][:, 1].min())


def _on_a_ring(cells: int) -> Places:
    half_angle = math.sin(math.pi / max(cells, 2))
    radius = max(0.01, min(_MAX_CELL_RADIUS, 0.94 * half_angle / (1 + half_angle)))
    angles = 2 * np.pi * np.arange(cells) / max(cells, 1)
    ring = (0.97 - radius) * np.column_stack([np.sin(angles), np.cos(angles)])
    return Places(np.vstack([[0, 0], ring]), _MACRO_RADIUS, radius)


@lru_cache(maxsize=4)
def _by_interference(network: Network) -> Places:
    """Place the cells so that their distances match path lengths in the interference graph.

    Cells that interfere in a grid pattern are then drawn as a grid.
    """
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(range(1, network.shape[0]))
    graph.add_edges_from((n, other) for n in graph for other in network.conflicts[n] if other)
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    unconnected = 1.5 + max(max(own.values()) for own in hops.values()) / 2
    lengths = {n: {other: hops[n].get(other, unconnected) for other in graph} for n in graph}
    placed = nx.kamada_kawai_layout(graph, dist=lengths)
    cells = np.array([placed[n] for n in graph])
    cells *= 0.83 / np.hypot(*cells.T).max()
    # Put the macro station at the most central of the points that are well clear of every cell.
    free = np.mgrid[-0.6:0.6:25j, -0.6:0.6:25j].reshape(2, -1).T
    room = np.linalg.norm(free[:, np.newaxis] - cells, axis=2).min(axis=1)
    roomy = free[room >= 0.6 * room.max()]
    stations = np.vstack([roomy[np.hypot(*roomy.T).argmin()], cells])
    radius = float(np.clip(0.48 * _least_distance(stations), 0.03, 0.16))
    return Places(stations, radius, radius)
