"""The `hetcast leaderboard` subcommand."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hetcast_bench as bench
from hetcast_bench.board.entries.registry import agents_on, has_agents
from hetcast_bench.board.running.planning import unused
from hetcast_bench.cli import options
from hetcast_bench.cli.console import Folder, Json, pairs, show, warn, working
from hetcast_bench.cli.options import AGENT_HELP, POLICY_HELP
from hetcast_bench.official import published_boards
from hetcast_bench.report.terminal import print_lines
from hetcast_gym import InputError


def leaderboard(
    scenarios: Annotated[list[str] | None, Argument(hidden=True)] = None,
    out: Folder = Path("results"),
    policy: Annotated[
        list[str] | None,
        Option("--policy", metavar="POLICY", help=f"A policy to add. Repeatable. {POLICY_HELP}"),
    ] = None,
    agent: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"An agent to train. Repeatable. {AGENT_HELP}"),
    ] = None,
    learner: Annotated[
        list[str] | None,
        Option(
            metavar="FILE.py:NAME",
            help="A learner to add: NAME(task) trains and returns a policy. Repeatable. To name "
            "its row or a policy's, write Ours=FILE.py:NAME.",
        ),
    ] = None,
    track: Annotated[
        str,
        Option(
            help="final ranks policies by cost, learning ranks learners by regret, and team ranks "
            "teams whose stations see only their own queues."
        ),
    ] = "final",
    seeds: Annotated[
        int | None,
        Option(
            help="Training seeds for each agent and learner.",
            show_default="1, or the protocol's on the core ladder and the learning track",
        ),
    ] = None,
    steps: options.Steps = None,
    changes: Annotated[
        list[str] | None,
        Option("--set", metavar="AGENT.NAME=VALUE", help="Change an agent setting. Repeatable."),
    ] = None,
    official: Annotated[
        bool, Option("--official", help="Use the track's official scenarios, agents and seeds.")
    ] = False,
    suite: Annotated[
        bool, Option("--suite", help="Rank over the 12 generated networks of the suite.")
    ] = False,
    ladder: Annotated[
        str | None,
        Option(
            help="Run a list of networks: core, size, horizon or patience. To run only some of "
            "them, give them as the scenarios."
        ),
    ] = None,
    practice: Annotated[
        bool, Option("--practice", help="Run the ladder's practice twins, which are for tuning.")
    ] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    shown: Annotated[
        list[str] | None,
        Option("--baselines", metavar="NAME,NAME", help="Show only these baselines, or none."),
    ] = None,
    no_cache: options.NoCache = False,
    resume: options.Resume = False,
    as_json: Json = False,
) -> None:
    """Rank the baselines, your policies and trained agents.

    Each scenario is a TOML file, or one of the names that `hetcast solve --help` lists. With no
    arguments, it trains the default agents on the scenario small.
    """
    with working():
        if official and (scenarios or agent or steps or changes or shown or seeds is not None):
            raise InputError(
                "--official fixes the scenarios, baselines, agents, seeds and settings."
            )
        if suite and scenarios:
            raise InputError("--suite has its own networks: give no scenario.")
        if not (scenarios or policy or agent or learner or official or suite or shown or ladder):
            agent = agents_on(track) if has_agents() else []
            if not agent:
                print(
                    "Baselines only: the agents need the `agents` extra. Install "
                    "it with pip install '.[agents]' in a clone of HetCast."
                )
        has_curves = ladder in published_boards() and not practice
        trains = agent or learner or track == "learning"
        if not trains and (seeds not in (None, 1) or (steps is not None and not has_curves)):
            raise InputError(
                "--steps and --seeds are for training: name an --agent or a --learner."
            )
        needs_seeds = track == "learning" or (ladder == "core" and not practice)
        settings: dict[str, dict[str, Any]] = {}
        for key, value in pairs(changes).items():
            name, _, setting = key.partition(".")
            if not setting:
                raise InputError(f"--set takes AGENT.NAME=VALUE here, such as dqn.{key}={value}.")
            settings.setdefault(name, {})[setting] = value
        board = bench.leaderboard(
            scenarios or (None if ladder else "small"),
            out,
            policies=_by_name(policy or []),
            agents=agent or [],
            seeds=1 if seeds is None and not needs_seeds else seeds,
            settings=settings,
            official=official,
            suite=suite,
            workers=workers,
            scheduler=scheduler,
            track=track,
            learners=_by_name(learner or []),
            steps=steps,
            baselines=None if shown is None else ",".join(shown),
            cache=not no_cache,
            resume=resume,
            ladder=ladder,
            practice=practice,
        )
    if as_json:
        show(board.to_dict(), as_json)
    else:
        board.show()
        if ladder:
            print_lines(f"The figures and table.tex in {out} are sized for a paper.")
        print_lines(
            f"Charts are in {out / 'leaderboard.html'}, next to JSON, CSV, Markdown and LaTeX "
            f"files. The manual's pages {'ladders' if ladder else 'leaderboard'}.md and "
            "baselines.md explain the columns and the policies."
        )
    # A failure comes last, where a long board cannot hide it.
    for name, error in {row.policy: row.error for row in board.rows if row.error}.items():
        warn(f"{name} failed: {error}")


def _by_name(texts: list[str]) -> dict[str, str]:
    """Key each entry by its row's name. In `NAME=ENTRY`, either part may hold further "=" signs."""
    entries: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        splits = [(text[:k], text[k + 1 :]) for k in range(1, len(text)) if text[k] == "="]
        # Without a path that exists, the entry is a baseline or a module, which has no "=".
        name, entry = next(
            (pair for pair in [(text, text), *splits] if _is_path(pair[1])),
            splits[-1] if splits and "/" not in splits[-1][1] else (text, text),
        )
        entries[unused(name, entries)] = entry
    return entries


def _is_path(entry: str) -> bool:
    return Path(entry).exists() or Path(entry.rpartition(":")[0]).is_file()
