"""The multi-agent form of the env, in which a *team* has one agent at each station.

PettingZoo is imported only when `parallel_env` is called.
"""

import sys
import warnings
from typing import Any

from hetcast_gym.scenario import ScenarioLike
from hetcast_gym.support import InputError, needing_extra
from hetcast_gym.traffic import ArrivalProcess


def parallel_env(
    scenario: ScenarioLike = "small",
    *,
    observe: str = "local",
    max_cycles: int | None = 1000,
    traffic: ArrivalProcess | None = None,
    render_mode: str | None = None,
    continuing: bool = True,
    uniform: bool = False,
    mask_in_observation: bool | None = None,
) -> Any:
    """Create a PettingZoo parallel env with an agent per station: "macro", "cell_1" and so on.

    Each agent observes a dict of `observation` and `action_mask`. Its action is the content to
    send, counted from 1, or 0 for idle. All agents get the same reward, that of `HetCastEnv`. If
    their sends conflict, the macro station has priority over the cells, and a cell has priority
    over interfering cells with higher numbers.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        observe: "local" for a station's own queues `[M]`, or "global" for all, `[N+1, M]`. Under
            fading, a local station also sees its own `power_factor`, `[1]`.
        max_cycles: The slot at which an episode is truncated; None for never.
        traffic: Your own `ArrivalProcess`.
        render_mode: "ansi", "rgb_array" or "human".
        continuing: Whether a reset without a seed keeps the queues.
        uniform: Give all stations one flat observation space and one action space, as many
            libraries need. Masks are then in each `info`, and from `action_masks()`.
        mask_in_observation: With `uniform`, observe a dict of the flat vector and `action_mask`.
            Tianshou reads masks only from the observation.

    Raises:
        InputError: If an argument is wrong, or the `pettingzoo` extra is missing.
    """
    with needing_extra("pettingzoo"):
        from hetcast_gym.teams.pettingzoo_env import HetCastParallelEnv

    if mask_in_observation is False and not uniform:
        raise InputError("Only uniform=True can leave the masks out of the observations.")
    if uniform and mask_in_observation is None and "tianshou" in sys.modules:
        warnings.warn(
            "Tianshou reads masks only from the observation, so it would ignore them. Pass "
            "mask_in_observation=True, or False if this env is for another library.",
            stacklevel=2,
        )
    return HetCastParallelEnv(
        scenario,
        observe,
        max_cycles,
        traffic,
        render_mode,
        continuing,
        uniform,
        bool(mask_in_observation),
    )
