"""The public function `watch`, which renders a policy's play as an animated GIF."""

from pathlib import Path
from typing import Any

from PIL import Image

from hetcast_bench.board.entries.entrants import load_policy
from hetcast_gym import HetCastEnv, InputError
from hetcast_gym.internal import (
    ScenarioLike,
    actions_of,
    answer_of,
    checked_state,
    declared,
    rows_of,
)
from hetcast_gym.support import PathLike, progress_bar, replacing, require_count

MAX_FRAMES = 1000


def watch(
    scenario: ScenarioLike, policy: Any, out: PathLike, *, slots: int = 60, seed: int = 0
) -> Path:
    """Write a GIF of a policy playing from empty queues, and return the file's path.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: Anything that `load_policy` takes.
        out: The file to write, ending in .gif.
        slots: The number of slots to play, at most 1,000. Each slot is one frame.
        seed: The random seed of the arrivals and of the policy.

    Raises:
        InputError: If an argument is wrong, or a schedule is infeasible.
    """
    require_count("slots", slots)
    require_count("seed", seed, 0)
    if slots > MAX_FRAMES:
        raise InputError(f"slots: a GIF is limited to {MAX_FRAMES:,} frames, not {slots:,}.")
    if Path(out).suffix.lower() != ".gif":
        raise InputError(f"The name of the file to write must end in .gif, not {out}.")
    env = HetCastEnv(scenario, action_mode="factored", render_mode="rgb_array")
    network, act = env.scenario.network, load_policy(env.scenario, policy)
    actions = actions_of(network, "factored")
    declared(act).reset(seed)
    queues, _ = env.reset(seed=seed)
    frames = []
    with progress_bar("drawing, slot", slots) as report:
        for slot in range(slots):
            schedules = answer_of(
                network, act, rows_of(queues, None), checked_state(network, queues, 1)
            )
            queues, *_ = env.step(actions.encode(schedules)[0])
            frames.append(Image.fromarray(env.render()).quantize(method=Image.Quantize.FASTOCTREE))
            report(slot)
    with replacing(out) as scratch:
        duration = 1000 // env.metadata["render_fps"]
        frames[0].save(scratch, save_all=True, append_images=frames[1:], duration=duration, loop=0)
    return Path(out)
