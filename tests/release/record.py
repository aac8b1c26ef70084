"""What a release promises, as data: its names, flags and a sample of its files.

To pin a release, install it and run `python tests/release/record.py tests/release/COMMIT`.
The tests take the same readings from today's code, and compare.
"""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import json
import os
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import typer
from sb3_contrib import MaskablePPO

import hetcast_baselines
import hetcast_bench
import hetcast_gym
from hetcast_agents import SharedQueuePolicy
from hetcast_agents.training import stages as training
from hetcast_bench.cli import app

PACKAGES = ["hetcast_gym", "hetcast_baselines", "hetcast_agents", "hetcast_bench"]
SMALL_AGENTS = {
    "afterstate": {"steps": 400, "hidden": 4, "minibatch": 16},
    "dqn": {"steps": 400, "hidden": 4, "warm_up": 40, "minibatch": 16},
}
SHARED = {"steps": 320, "hidden": 4, "envs": 4, "twins": 2, "rollout_slots": 8}
_PPO = {"steps": 400, "hidden": 4, "envs": 4, "rollout_slots": 10, "minibatch": 40}
LADDER_AGENTS = {
    "mlp-ppo": _PPO,
    "set-ppo": _PPO,
    "residual-ppo": SHARED,
    "q-learning": {"steps": 400, "envs": 4},
    "differential-q": {"steps": 400, "envs": 4},
}
FADING_AGENTS = LADDER_AGENTS | {"afterstate": SMALL_AGENTS["afterstate"]}
VALLEY_DATASET = "hetcast/valley/index-v0"
DATASET, KIOSK_DATASET = "hetcast/campus/index-v0", "hetcast/kiosk/index-v0"
SHORT = {"runs": 4, "slots": 100, "burn_in": 20}


def parameters(function):
    """Each public parameter as [name, kind, default], where a default of None means required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(kind):
    """A class's own public fields and methods, the methods with their parameters."""
    found = {}
    if dataclasses.is_dataclass(kind):
        found = {field.name: None for field in dataclasses.fields(kind)}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("hetcast_"):
            for name, value in vars(base).items():
                found[name] = parameters(value) if inspect.isfunction(value) else None
    special = ("__init__", "__call__")
    return {name: v for name, v in found.items() if name in special or not name.startswith("_")}


def public_names():
    names = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            described = {}
            if inspect.isfunction(value):
                described = {"__call__": parameters(value)}
            elif inspect.isclass(value):
                described = members(value)
            names[f"{package.__name__}.{name}"] = described
    return names


def flags():
    return {
        name: {
            "/".join(option.opts + option.secondary_opts): [option.required, str(option.default)]
            for option in command.params
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def absorb(digest, *parts):
    """Add arrays to a digest, and the arrays of dict observations in the order of their keys."""
    for part in parts:
        if isinstance(part, dict):
            absorb(digest, *(part[key] for key in sorted(part)))
        else:
            digest.update(np.asarray(part, dtype="<f8").round(6).tobytes())


def trajectory(scenario):
    """A digest of all that an env returns over two episodes of a log, under arithmetic actions."""
    env = gym.make("HetCast-v0", scenario=scenario, max_episode_steps=40, continuing=False)
    space = env.action_space
    sizes = space.nvec if hasattr(space, "nvec") else space.n
    shape = env.action_space.shape
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    observed = env.observation_space.shape or {
        key: (type(part).__name__, part.shape, str(part.dtype))
        for key, part in env.observation_space.items()
    }
    digest = hashlib.sha256(f"{observed} {np.ravel(sizes).tolist()}".encode())
    env.reset(seed=7)
    for slot in range(80):
        queues, reward, _, truncated, info = env.step((slot**3 // 7 + 5 * places) % sizes)
        figures = [info[key] for key in ("delay_cost", "power_cost", "served", "dropped")]
        figures += [info["fetches"]] if "fetches" in info else []
        absorb(digest, queues, reward, truncated, *figures, np.ravel(info["action_mask"]))
        if truncated:
            env.reset()
    return digest.hexdigest()[:16]


def write_log():
    rng = np.random.default_rng(0)
    rows = [
        f"{1_700_000_000 + second},/page{rng.zipf(1.6) % 6},user{rng.integers(9)}"
        for second in np.sort(rng.integers(600, size=150))
    ]
    Path("log.csv").write_text("\n".join(["time,url,user", *rows]) + "\n")


def train_until_interrupted(agent, folder, settings):
    measure, stages = training._measure, iter(range(3))

    def measure_three_stages(*arguments):
        if next(stages, None) is None:
            raise KeyboardInterrupt
        return measure(*arguments)

    with (
        patch.object(training, "_measure", measure_three_stages),
        contextlib.suppress(KeyboardInterrupt),
    ):
        hetcast_bench.train("tiny", agent, folder, settings=settings)


def schedules_of(scenario, policy):
    """A digest of a stored policy's schedules, for observations made by arithmetic alone."""
    network, digest = hetcast_gym.load_scenario(scenario).network, hashlib.sha256()
    policy = hetcast_bench.load_policy(scenario, policy)
    getattr(policy, "reset", lambda _: None)(0)
    places = np.arange(4 * network.cached.size).reshape(4, *network.shape)
    for slot in range(12):
        lengths = (slot + places) ** 3 // 7 % np.minimum(network.queue_limits + 1, 9)
        seen = {"queues": np.float32(lengths * network.queues.exists)}
        if network.caches_change:
            seen["cached"] = np.tile(network.cached, (4, 1, 1)).astype(np.int8)
        if network.fading:
            factors = network.fading.factors[range(network.shape[0]), slot % network.fading.sizes]
            seen["power_factor"] = np.tile(np.float32(factors), (4, 1))
        absorb(digest, policy(seen if len(seen) > 1 else seen["queues"]))
    return digest.hexdigest()[:16]


def stored_policies():
    """The schedules of every finished run and SB3 zip in this folder, on a network that it fits."""
    found = {}
    for folder in sorted([*Path().glob("finished/*"), *Path().glob("fading/*")]):
        found[folder.as_posix()] = schedules_of(folder / "scenario.toml", folder)
    if Path("shared.zip").exists():
        found["finished/shared on metro"] = schedules_of("metro", "finished/shared")
        found["shared.zip on metro"] = schedules_of("metro", MaskablePPO.load("shared.zip"))
    return found


def write_shared_policy():
    hetcast_bench.train("tiny", "residual-ppo", "finished/shared", settings=SHARED)
    env = hetcast_gym.RateEstimates(gym.make("HetCast-TwoCells-v0", action_mode="factored"))
    model = MaskablePPO(SharedQueuePolicy, env, 0.01, 64, seed=0, policy_kwargs={"hidden": 4})
    model.learn(256).save("shared.zip")


def write_dataset():
    os.environ["MINARI_DATASETS_PATH"] = "datasets"
    made = hetcast_bench.record_dataset("campus.toml", "index", DATASET, episodes=2, slots=20)
    env = hetcast_gym.RateEstimates(gym.make("HetCast-v0"))
    flat = hetcast_gym.MaskInObservation(hetcast_gym.FlatObservation(gym.make("HetCast-v0")))
    return {"average_cost": made.average_cost, "specs": [env.spec.to_json(), flat.spec.to_json()]}


def write_caching_files():
    """A scenario, a solution, a replayed log, runs and a dataset, all with caches that change."""
    kiosk = hetcast_gym.load_scenario("caching").replace(name="kiosk", contents=2, queue_limit=3)
    kiosk.save("kiosk.toml")
    solution = hetcast_baselines.solve(kiosk)
    solution.save("kiosk.npz")
    network = hetcast_bench.LogNetwork(slot_seconds=10, coverage=1, fetch_cost=5)
    hetcast_bench.convert_log("log.csv", "whole-log", network)
    for agent in ("mlp-ppo", "residual-ppo"):
        hetcast_bench.train(
            kiosk, agent, f"finished/caching-{agent}", settings=LADDER_AGENTS[agent]
        )
    made = hetcast_bench.record_dataset(kiosk, "index", KIOSK_DATASET, episodes=2, slots=20)
    return {
        "solution": solution.summary(),
        "log": trajectory("whole-log/replay.toml"),
        "dataset": made.average_cost,
    }


def write_team_files():
    hetcast_bench.train("tiny", "team-ppo", "finished/team", settings=SHARED)
    train_until_interrupted("team-ppo", "interrupted/team", SHARED)
    hetcast_bench.leaderboard("campus.toml", "team-board", track="team")


def write_ladder_agents():
    """A finished and an interrupted run of each agent."""
    for agent, settings in LADDER_AGENTS.items():
        hetcast_bench.train("tiny", agent, f"finished/{agent}", settings=settings)
        train_until_interrupted(agent, f"interrupted/{agent}", settings)


def write_fading_files():
    """A scenario, a solution, an MDP, runs and a dataset, with fading, bursts and uneven limits."""
    channel = {"power_factor": [0.4, 2.8], "transition": [[0.9, 0.1], [0.3, 0.7]]}
    macro = {"pmf": [[0.7, 0, 0.3], [0.6, 0.4]], "power": 4, "queue_limit": [4, 3]}
    cell = {"pmf": [[0.5, 0.5], [1]], "cache": [1], "power": 1}
    valley = hetcast_gym.load_scenario(
        {"name": "valley", "contents": 2, "arrivals": "pmf", "weight": 0.5, "queue_limit": 3}
        | {"macro": macro | {"fading": channel}, "small_cells": [cell]}
    )
    valley.save("valley.toml")
    solution = hetcast_baselines.solve(valley)
    solution.save("valley.npz")
    hetcast_baselines.export_mdp(valley).save("valley-mdp.npz")
    for agent, settings in FADING_AGENTS.items():
        hetcast_bench.train(valley, agent, f"fading/{agent}", settings=settings)
    made = hetcast_bench.record_dataset(valley, "index", VALLEY_DATASET, episodes=2, slots=20)
    return {
        "scenario": valley.to_dict(),
        "solution": solution.summary(),
        "dataset": made.average_cost,
    }


def write_layout():
    cells, users = [(100, 0), (-150, 50)], [(110, 20), (-140, 30), (0, 300)]
    layout = hetcast_gym.layout_scenario(cells, users, 60, contents=3, cache_size=1)
    layout.save("layout.toml")
    return layout.to_dict()


def write_summary_boards():
    """Boards of both ladders and of the suite, and the files of `compare`."""
    short = hetcast_baselines.Simulation(**SHORT)
    for ladder, agent in [("size", "set-ppo"), ("horizon", "q-learning")]:
        hetcast_bench.leaderboard(
            [f"{ladder}-1", f"{ladder}-2"],
            f"{ladder}-board",
            ladder=ladder,
            agents=[agent],
            settings={agent: LADDER_AGENTS[agent]},
            seeds=2,
            steps=400,
            baselines=["index"],
            policies={"mine": "greedy"},
            simulation=short,
        )
    hetcast_bench.leaderboard(out="suite-board", suite=True, baselines="ssa", simulation=short)
    hetcast_bench.compare("campus.toml", "weight=1,2", ["ssa", "greedy"], "compare", waits=True)


def write_files():
    """Write one of each kind of file here, and return the figures that they should give."""
    scenario = hetcast_gym.load_scenario("tiny").replace(
        name="campus", arrivals="poisson", queue_limit=4, macro={"users": 2, "power": [4, 3]}
    )
    scenario.save("campus.toml")
    solution = hetcast_baselines.solve(scenario)
    solution.save("campus.npz")
    figures = {"scenario": scenario.to_dict(), "solution": solution.summary()}

    write_log()
    network = hetcast_bench.LogNetwork(slot_seconds=10, contents=4)
    hetcast_bench.convert_log("log.csv", "log", network)
    figures["log"] = {"replay": {"trajectory": trajectory("log/replay.toml")}}

    figures["runs"] = {}
    for agent, settings in SMALL_AGENTS.items():
        hetcast_bench.train("tiny", agent, f"finished/{agent}", settings=settings)
        train_until_interrupted(agent, f"interrupted/{agent}", settings)
        for folder in (f"finished/{agent}", f"interrupted/{agent}"):
            figures["runs"][folder] = hetcast_bench.evaluate("tiny", folder).average_cost

    write_shared_policy()
    figures["dataset"] = write_dataset()
    settings = {"afterstate": SMALL_AGENTS["afterstate"]}
    hetcast_bench.leaderboard("campus.toml", "board", agents=["afterstate"], settings=settings)
    hetcast_bench.leaderboard("campus.toml", "learning-board", track="learning", seeds=2, steps=300)
    figures["caching"], figures["fading"] = write_caching_files(), write_fading_files()
    write_team_files()
    write_ladder_agents()
    figures["layout"] = write_layout()
    write_summary_boards()
    # No release reads these back, and they are large.
    for pattern in ("*.png", "*.pdf", "*.html", ".lock"):
        for path in Path().rglob(pattern):
            path.unlink()
    for path in list(Path().rglob("tensorboard")):
        shutil.rmtree(path)
    return figures


def main(folder):
    folder.mkdir()
    with contextlib.chdir(folder):
        readings = {
            "names": public_names(),
            "flags": flags(),
            "figures": write_files(),
            "schedules": stored_policies(),
        }
        for name, reading in readings.items():
            items = reading.items()
            lines = [f" {json.dumps(str(key))}: {json.dumps(value)}" for key, value in items]
            Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
