"""Put what people read of the official boards into the docs: their tables, and a chart of gaps."""

import shutil
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hetcast_bench import Leaderboard
from hetcast_bench.report import plotting
from hetcast_gym import SUITE, load_scenario

RULES = {
    "index": "priced by the bound",
    "adaptive": "infers the ranking",
    "lwf": "longest total wait",
    "ssa": "the paper's rule",
}
AGENTS = {
    "plug-in": "index, on estimates",
    "ppo": "PPO, trained on this network",
    "pretrained": "PPO, trained on others",
    "afterstate": "TD on afterstates",
    "dqn": "DQN",
}
PAGES = {"final": "leaderboard", "learning": "learning", "team": "team"}


def gaps_chart(board: Leaderboard) -> Figure:
    rows = [row for row in board.rows if row.scenario not in SUITE and row.rank]
    references = {row.scenario: row.reference for row in rows}
    scenarios = sorted(references, key=lambda name: load_scenario(name).network.queue_count)
    figure, (axis,) = plotting.panels(1, 8.5, 5.2)
    shown = RULES | AGENTS
    for k, (policy, meaning) in enumerate(shown.items()):
        own = [row for row in rows if row.policy == policy]
        nudge = 0.08 * (k - len(shown) // 2)  # so that equal gaps do not hide each other
        axis.scatter(
            [100 * (row.gap or 0) for row in own],
            [scenarios.index(row.scenario) + nudge for row in own],
            color=plotting.COLOURS[k],
            marker="D" if policy in RULES else "o",
            s=28,
            label=f"{policy}: {meaning}",
            clip_on=False,
        )
    for line in range(0, len(scenarios), 2):
        axis.axhspan(line - 0.5, line + 0.5, color="#f0f3f6", zorder=0)
    kinds = ["optimum" if references[name] == "optimum" else "bound" for name in scenarios]
    axis.set_yticks(range(len(scenarios)), map("{} ({})".format, scenarios, kinds))
    axis.set_xscale("symlog", linthresh=0.1, linscale=0.5)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.set_xlabel("average cost above the optimum or lower bound; further left is better")
    axis.set(xlim=(0, None), ylim=(len(scenarios) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def main(boards: Path, docs_folder: Path) -> None:
    """`boards` has a folder for each track."""
    plotting.save(gaps_chart(Leaderboard.load(boards / "final")), docs_folder / "gaps.png")
    for track, page in PAGES.items():
        for kind in ("md", "csv"):
            shutil.copyfile(boards / track / f"leaderboard.{kind}", docs_folder / f"{page}.{kind}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
