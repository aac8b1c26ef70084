"""Copy finished official boards into the manual, as tables and as two charts.

Usage: python bench/publish.py BOARDS DOCS_FOLDER
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from hetcast_baselines.internal import Told
from hetcast_bench import Leaderboard
from hetcast_bench.report import ladder_chart, plotting
from hetcast_bench.report.styles import Style, add_legend, policy_styles
from hetcast_gym import SUITE, load_scenario
from hetcast_gym.support import write_text

SHOWN = {
    (Told.NOTHING, "mlp-ppo"): "standard PPO",
    (Told.NOTHING, "dqn"): "DQN",
    (Told.COSTS, "fluid"): "our formula, untrained",
    (Told.COSTS, "residual-ppo"): "our formula, with corrections",
    (Told.COSTS, "afterstate"): "TD on afterstates",
    (Told.COSTS, "plug-in"): "index, on estimates",
    (Told.DISTRIBUTION, "index"): "priced by the bound",
    (Told.DISTRIBUTION, "adaptive"): "infers the ranking",
    (Told.DISTRIBUTION, "lwf"): "longest total wait",
    (Told.DISTRIBUTION, "ssa"): "the paper's rule",
}
MARKERS = {Told.NOTHING: "o", Told.COSTS: "s", Told.DISTRIBUTION: "D"}
LADDERS = "size", "horizon"
TITLES = {
    "final": "The final track",
    "learning": "The learning track",
    "team": "The team track",
    "size": "The size ladder",
    "horizon": "The horizon ladder",
}
PAGES = {"final": "leaderboard", "learning": "learning", "team": "team"} | {n: n for n in LADDERS}


def gaps_chart(board: Leaderboard) -> Figure:
    rows = [row for row in board.rows if row.scenario not in SUITE and row.rank]
    references = {row.scenario: row.reference for row in rows}
    scenarios = sorted(references, key=lambda name: load_scenario(name).network.queue_count)
    figure, (axis,) = plotting.panels(1, 10, 5.2)
    entries: list[Style] = []
    for k, ((group, policy), meaning) in enumerate(SHOWN.items()):
        if (heading := {"label": f"Told {group}"}) not in entries:
            entries.append(heading)
        own = [row for row in rows if (row.told, row.policy) == (group, policy)]
        nudge = 0.08 * (k - len(SHOWN) // 2)  # Equal gaps would otherwise hide each other.
        places = [scenarios.index(row.scenario) + nudge for row in own]
        style = {"color": plotting.COLOURS[k], "marker": MARKERS[group], "ms": 5, "ls": ""}
        entries.append(style | {"label": f"{policy}: {meaning}"})
        axis.plot([row.gap or 0 for row in own], places, clip_on=False, **entries[-1])
    for line in range(0, len(scenarios), 2):
        axis.axhspan(line - 0.5, line + 0.5, color="#f0f3f6", zorder=0)
    kinds = ["optimum" if references[name] == "optimum" else "bound" for name in scenarios]
    axis.set_yticks(range(len(scenarios)), map("{} ({})".format, scenarios, kinds))
    axis.set_xscale("symlog", linthresh=0.001, linscale=0.5)
    axis.xaxis.set_major_formatter(plotting.percent_tick)
    axis.set_xlabel("average cost above the optimum or lower bound; further left is better")
    axis.set(xlim=(0, None), ylim=(len(scenarios) - 0.5, -0.5))
    add_legend(figure, entries, fontsize=9)
    return figure


def ladders_chart(boards: list[Leaderboard]) -> Figure:
    figure, axes = plotting.panels(len(boards), 5.6, 4.4)
    policies = {row.policy: row for board in boards for row in board.ladder}
    styles = policy_styles(policies)
    for axis, board in zip(axes, boards, strict=True):
        ladder_chart.draw_ladder(axis, board.ladder, board.rows, board.protocol["ladder"], styles)
    ladder_chart.add_ladder_legend(figure, list(policies.values()), styles)
    return figure


def main(boards: Path, docs_folder: Path) -> None:
    """`boards` has a folder for each track or ladder that is to be published."""
    made = [name for name in PAGES if (boards / name).is_dir()]
    if "final" in made:
        plotting.save(gaps_chart(Leaderboard.load(boards / "final")), docs_folder / "gaps.png")
    if set(LADDERS) <= set(made):
        chart = ladders_chart([Leaderboard.load(boards / name) for name in LADDERS])
        plotting.save(chart, docs_folder / "ladders.png")
    for name in made:
        page = (boards / name / "leaderboard.md").read_text("utf-8").partition("\n")[2]
        write_text(docs_folder / f"{PAGES[name]}.md", f"# {TITLES[name]}: official results\n{page}")
        rows = (boards / name / "leaderboard.csv").read_text("utf-8")
        write_text(docs_folder / f"{PAGES[name]}.csv", rows)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
