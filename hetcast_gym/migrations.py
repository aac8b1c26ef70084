"""Every conversion from what earlier releases stored to what this release reads.

Each function leaves data of this release unchanged. Files themselves are never rewritten.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

MOVED_MODULES = {"hetcast_gym.estimates": "hetcast_gym"}
"""A map from old module names, as saved env specs have them, to their classes' modules today."""
# `ppo` added 1e-6 to each observation's variance before it divided by it, and `mlp-ppo` adds 1e-9.
_VARIANCE_SHIFT = 1e-6 - 1e-9
# For each agent, the settings that older runs lack, with the values that they were trained with.
_ADDED_SETTINGS: dict[str, dict[str, Any]] = {
    "differential-q": {"repeat": 0.0},
    "q-learning": {"repeat": 0.0},
    "set-ppo": {"log_barrier": 0.0, "settling_scales": False},
    "mlp-ppo": {"log_barrier": 0.0, "shortcut": False},
}


def migrated_record(record: Mapping[str, Any]) -> dict[str, Any]:
    """Update an older run's `run.json`, in which the name `ppo` stood for any of three agents.

    A `residual-ppo` run that did not observe changes in request rates (`levels`) has an older
    architecture, which is recorded by setting `design` to "first".
    """
    agent, settings = record["agent"], dict(record["settings"])
    policy, has_levels = settings.pop("policy", None), settings.pop("levels", False)
    if _is_flat_ppo(record):
        agent, settings["play"] = "mlp-ppo", "most-likely"
    elif policy == "team":
        agent = "team-ppo"
        settings.pop("networks", None)
    elif policy == "shared":
        agent = "residual-ppo"
    settings = _ADDED_SETTINGS.get(agent, {}) | settings
    if agent == "mlp-ppo" and isinstance(gamma := settings.get("gamma"), float) and gamma < 1:
        settings.setdefault("reward_scale", (1 - gamma) ** -0.5)
    design = {"design": "first"} if policy == "shared" and not has_levels else {}
    return {**record, "agent": agent, "settings": settings, **design}


def migrated_weights(record: Mapping[str, Any], arrays: Mapping[str, Any]) -> Mapping[str, Any]:
    """Update an older run's weights or checkpoint. `record` is its `run.json`, as stored."""
    if not _is_flat_ppo(record) or "trial" in arrays:
        return arrays
    variance = arrays["scaling.variance"] + _VARIANCE_SHIFT
    return {**arrays, "scaling.variance": variance, "trial": np.zeros(3)}


def _is_flat_ppo(record: Mapping[str, Any]) -> bool:
    return record["agent"] == "ppo" and "policy" not in record["settings"]


def migrated_result(result: Mapping[str, Any]) -> dict[str, Any]:
    """Update an older run's `result.json`, whose gap and reference cost lie beside its score."""
    score = migrated_score(result["evaluation"])
    if against := result.get("yardstick"):
        score |= {"reference": against["kind"], "reference_cost": against["cost"]}
        score["gap"] = result["gap"]
    return {"protocol": 1, **result, "evaluation": score}


def migrated_score(score: Mapping[str, Any]) -> dict[str, Any]:
    """Update a score stored by an older release, splitting its one `note` into a list, `notes`."""
    converted = dict(score)
    note = converted.pop("note", None)
    converted.setdefault("notes", str(note).split("; ") if note else [])
    return converted
