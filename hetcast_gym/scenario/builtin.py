"""The built-in scenarios and their Gymnasium ids."""

from typing import Any

_SMALL: dict[str, Any] = {
    "contents": 3,
    "zipf": 0.75,
    "weight": 3,
    "queue_limit": 10,
    "macro": {"users": 2, "power": 4},
    "small_cells": [{"users": 2, "cache": [1], "power": 2}],
}
_LARGE: dict[str, Any] = {
    "contents": 20,
    "zipf": 0.75,
    "weight": 3,
    "queue_limit": 100,
    "macro": {"users": 6, "power": 30},
    "small_cells": [{"count": 2, "users": 12, "cache_size": 10, "power": 3}],
}

SCENARIOS: dict[str, dict[str, Any]] = {
    "tiny": _SMALL | {"contents": 2, "zipf": None, "popularity": [0.6, 0.4], "weight": 1},
    "small": _SMALL,
    "two-cells": {
        "contents": 3,
        "zipf": 0.75,
        "weight": 2,
        "queue_limit": 7,
        "macro": {"users": 1, "power": 4},
        "small_cells": [
            {"users": 1, "cache": [1, 2], "power": 1},
            {"users": 1, "cache": [2, 3], "power": 1},
        ],
    },
    "large": _LARGE,
    "city": {
        "contents": 100,
        "zipf": 0.75,
        "weight": 3,
        "queue_limit": 500,
        "action_mode": "factored",
        "macro": {"users": 40, "power": 30},
        "small_cells": [{"count": 16, "users": 20, "cache_size": 20, "power": 3}],
    },
    # The reversed ranking moves the demand out of the caches, which changes the best schedule most.
    "shifting": _LARGE
    | {"shifting": {"mean_slots": 500, "rankings": [[*range(1, 21)], [*range(20, 0, -1)]]}},
}

IDS = {
    "HetCast-v0": "small",
    "HetCast-Tiny-v0": "tiny",
    "HetCast-TwoCells-v0": "two-cells",
    "HetCast-Large-v0": "large",
    "HetCast-City-v0": "city",
    "HetCast-Shifting-v0": "shifting",
}
