"""Command-line options and help texts that several subcommands share."""

from typing import Annotated

from typer import Argument, Option

from hetcast_baselines import Simulation
from hetcast_bench.board.entries.registry import names, policy_names
from hetcast_gym.internal import NUMBERED_NAMES, SCENARIOS

SCENARIO_HELP = f"A TOML file, or one of: {', '.join([*SCENARIOS, *NUMBERED_NAMES])}."
POLICY_HELP = (
    f"One of {', '.join(policy_names())}; a scheduler with a cache rule, such as lwf+lru; a "
    "training run's folder; a saved solution; "
    "or FILE.py:NAME or MODULE:NAME, where NAME(scenario) returns a policy."
)
AGENT_HELP = f"One of: {', '.join(names(learns=True))}."

Steps = Annotated[
    int | None, Option(help="The number of training steps. Each agent and ladder has a default.")
]
Scenario = Annotated[str, Argument(help=SCENARIO_HELP)]
Policy = Annotated[str, Option("--policy", metavar="POLICY", help=POLICY_HELP)]
Workers = Annotated[
    int | None, Option(help="The number of local processes. Default: one per core.")
]
Scheduler = Annotated[
    str | None, Option(help="The address of a Dask scheduler to run the jobs on.")
]
NoCache = Annotated[
    bool, Option("--no-cache", help="Neither read nor write the cache of baseline results.")
]
Resume = Annotated[
    bool, Option("--resume", help="Reuse the saved results of your own entries, as after Ctrl-C.")
]
Waits = Annotated[bool, Option("--waits", help="Also measure how long the requests wait.")]

USUAL_RUNS = Simulation()
Runs = Annotated[int, Option(help="The number of independent simulated runs.")]
Slots = Annotated[int, Option(help="The number of scored slots in each run.")]
BurnIn = Annotated[int, Option(help="The number of unscored slots at the start of each run.")]
Seed = Annotated[int, Option(help="Fixes the arrivals. Different seeds give independent runs.")]
