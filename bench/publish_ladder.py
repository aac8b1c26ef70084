"""Run the official jobs of a ladder that the package still lacks, and add them to its data.

Each seed is saved once it has played every rung, so the script can be stopped and run again. A job
that another ladder has published is copied. To run a policy afresh, delete its files in
hetcast_bench/official.

Usage: python bench/publish_ladder.py LADDER [POLICY ...] [--seeds N] [--workers N]
"""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import PROTOCOL
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.planning import Entries, planned_rows
from hetcast_bench.board.running.rules import LADDER_BUDGET, rules_of
from hetcast_bench.board.running.runner import run_board
from hetcast_bench.official import FOLDER, official_jobs, published_boards
from hetcast_gym import __version__, load_scenario
from hetcast_gym.support import FORMAT_VERSION, write_text

WORK = Path("results/official").absolute()
DIGITS = 7  # Far more than any result's noise supports, and half the size of the full numbers.


def jobs_of(ladder: str, policies: list[str]) -> list[Job]:
    rules = rules_of("final", ladder)
    agents = {name: name for name in rules.agents if name in policies or not policies}
    entries = Entries(
        "final", Simulation(), agents=agents, seeds=None, budget=LADDER_BUDGET, ladder=ladder
    )
    planned = (planned_rows(load_scenario(rung), entries) for rung in rules.scenarios)
    jobs = (job for rows in planned for own in rows.values() for job in own)
    return [job for job in jobs if job.name in policies or not policies]


def rows_by_job(*ladders: str) -> dict[tuple[str, str, int | None], Row]:
    """Return the published rows of these ladders, keyed by policy, rung and seed."""
    rows = (row for ladder in ladders for row in official_jobs(ladder))
    return {
        (row.policy, row.scenario, row.seeds[0]["seed"] if row.seeds else None): row for row in rows
    }


def key_of(job: Job) -> tuple[str, str, int | None]:
    return job.name, job.scenario.name, job.seed


def line_of(row: Row) -> str:
    """Return a row as one line of JSON, without its empty fields, its map and its run's folder."""
    kept = {key: value for key, value in asdict(row).items() if value not in (None, [], {})}
    kept.pop("map", None)
    for seed in kept.get("seeds", []):
        seed.pop("run", None)
    rounded = json.loads(
        json.dumps(kept), parse_float=lambda text: float(f"{float(text):.{DIGITS}g}")
    )
    return json.dumps(rounded | {"reference_cost": row.reference_cost}, separators=(",", ":"))


def add(ladder: str, policy: str, rows: list[Row], settings: dict[str, Any]) -> None:
    protocol = {"version": PROTOCOL, **asdict(Simulation()), "hetcast": __version__}
    protocol |= {"track": "final", "steps": LADDER_BUDGET, "ladder": ladder}
    head = {"format_version": FORMAT_VERSION, "protocol": protocol, "settings": settings}
    lines = ",\n".join(map(line_of, official_jobs(ladder, policy) + rows))
    write_text(
        FOLDER / ladder / f"{policy}.json", f'{json.dumps(head)[:-1]}, "rows": [\n{lines}\n]}}\n'
    )


def main(ladder: str, policies: list[str], seeds: int | None, workers: int | None) -> None:
    done, reusable = rows_by_job(ladder), rows_by_job(*published_boards())
    batches: dict[tuple[int, str], list[Job]] = {}
    for job in jobs_of(ladder, policies):
        if key_of(job) not in done and (seeds is None or (job.seed or 0) < seeds):
            batches.setdefault((job.seed or 0, job.name), []).append(job)
    for (seed, policy), own in sorted(batches.items()):
        planned = {job.scenario.name: {policy: [job]} for job in own if key_of(job) not in reusable}
        found = run_board(planned, WORK / ladder, DiskCache.from_environment(), workers)
        rows = [reusable.get(key_of(job)) or found[job.scenario.name][0] for job in own]
        add(ladder, policy, rows, own[0].settings)
        results = (row.error or ("-" if row.gap is None else f"{row.gap:.2%}") for row in rows)
        print(f"{policy}, seed {seed}:", *results, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ladder")
    parser.add_argument("policies", nargs="*")
    parser.add_argument("--seeds", type=int, help="Stop after this many seeds of each agent.")
    parser.add_argument("--workers", type=int)
    main(**vars(parser.parse_args()))
