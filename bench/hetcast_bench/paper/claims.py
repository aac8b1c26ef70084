"""Checking each claim of the paper by Zhou, Cui and Tao against the recomputed results.

PIA is the paper's policy iteration algorithm, SPIA is its structured variant (Algorithm 1), and SSA
is its structured suboptimal algorithm (Algorithm 2).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hetcast_baselines import check_structure, solve, ssa_table
from hetcast_baselines.internal import MOST_DROPS
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.paper.experiments import SWEEPS, Rows, as_printed, timing_networks
from hetcast_gym import load_scenario
from hetcast_gym.support import Array

# The paper calls the cost of its `ssa` rule "very close" to optimal. We take that to mean 5%.
_CLOSE = 0.05
# A move against a claimed trend, between neighbouring points of a curve, is ignored if it is below
# this fraction of the curve's range, because it would not be visible in a figure.
_INVISIBLE_STEP = 0.005
_ROUNDING = 1e-7  # Differences smaller than this are treated as rounding error.


@dataclass(frozen=True)
class Claim:
    """One claim of the paper, where it is made, whether it holds here, and the evidence."""

    source: str
    claim: str
    holds: bool
    evidence: str


def judge(sweeps: Mapping[str, Comparison], timings: Rows) -> list[Claim]:
    """Check all the paper's claims, given the results of its parameter studies and timing runs."""
    return [*_theory(), *_comparisons(sweeps), *_trends(sweeps), *_speed(timings)]


def moves(direction: str, values: Array, noise: Array) -> bool:
    """Return whether the curve `values` follows a trend: "rises", "falls" or "does not rise".

    `noise` holds the error bars. No two neighbouring values may go against the trend by more than
    their error. For "rises" and "falls", the first and last must also differ by more than theirs.
    """
    signed = values if direction == "rises" else -values
    invisible = _INVISIBLE_STEP * np.ptp(values) + _ROUNDING
    steady = (np.diff(signed) >= -np.hypot(noise[1:], noise[:-1]) - invisible).all()
    if direction == "does not rise":
        return bool(steady)
    return bool(steady and signed[-1] - signed[0] > np.hypot(noise[0], noise[-1]) + _ROUNDING)


def _drops(sweeps: Mapping[str, Comparison], names: list[str], *policies: str) -> str:
    """Return a note naming each policy and parameter value with over 1% of requests dropped.

    It covers `policies` in the parameter studies `names`, and is appended to a claim's evidence.
    """
    marked = [
        f"{row['policy']} at {name} {row[name]:g}"
        for name in names
        for row in sweeps[name].rows
        if row["policy"] in policies and row["drops_requests"]
    ]
    return f"; over {MOST_DROPS:.0%} of requests dropped by {', '.join(marked)}" if marked else ""


def _theory() -> Iterator[Claim]:
    networks = [load_scenario("tiny"), load_scenario("small"), *timing_networks().values()]
    solutions = [solve(network) for network in networks]
    optimal = [check_structure(solution.policy) for solution in solutions]
    suboptimal = [check_structure(ssa_table(network).policy) for network in networks]
    states = sum(solution.states for solution in solutions)
    parts = {
        "idle_region": "part 1: {} idles throughout its idle region",
        "thresholds": "part 2: {} is of threshold type",
        "macro_thresholds": "part 2: {}'s macro threshold does not rise with a cell's queue",
    }
    checks = [("Lemma 2", "The optimal values do not fall as a queue grows", optimal, "values")]
    for source, who, found in [
        ("Theorem 1", "the optimum", optimal),
        ("Theorem 2", "SSA", suboptimal),
    ]:
        checks += [(source, text.format(who), found, part) for part, text in parts.items()]
    for source, text, found, part in checks:
        broken = sum(len(getattr(structure, part)) for structure in found)
        evidence = f"{broken} violations in {states:,} states of {len(networks)} networks"
        yield Claim(source, text[0].upper() + text[1:], broken == 0, evidence)

    best = np.array([solution.average_cost for solution in solutions])
    printed = [as_printed(network)[0] for network in networks]
    corrected = [solve(network, "spia").average_cost for network in networks]
    for text, costs in [
        ("SPIA as printed reaches the optimum", printed),
        ("SPIA copying from the new policy does", corrected),
    ]:
        excess = np.abs(costs / best - 1)
        evidence = f"{excess.min():.1%} to {excess.max():.1%} above it on {len(networks)} networks"
        yield Claim("Algorithm 1", text, bool(excess.max() < 1e-6), evidence)


def _comparisons(sweeps: Mapping[str, Comparison]) -> Iterator[Claim]:
    def ratios(names: list[str], policy: str, *rivals: str) -> tuple[Array, str]:
        """Return the policy's cost over its best rival's at each point, and that as evidence."""
        own, *others = (
            np.concatenate([sweeps[name].series(each) for name in names])
            for each in (policy, *rivals)
        )
        ratio = own / np.min(others, axis=0)
        spread = f"cost ratio {ratio.min():.3f} to {ratio.max():.3f} over {len(ratio)} points"
        return ratio, spread + _drops(sweeps, names, policy, *rivals)

    ratio, evidence = ratios(list(sweeps), "ssa", "randomized")
    for text, holds in [
        ("As printed, SSA costs at least its base policy", ratio.min() >= 1),
        ("As worded, SSA improves on its base policy", ratio.max() <= 1),
    ]:
        yield Claim("Proposition 1", text, bool(holds), evidence)
    ratio, evidence = ratios(["weight"], "ssa", "optimal")
    text = f"SSA is very close to the optimum (within {_CLOSE:.0%})"
    yield Claim("weight", text, bool(ratio.max() <= 1 + _CLOSE), evidence)
    for name, policy in [("weight", "optimal"), *((name, "ssa") for name in sweeps)]:
        ratio, evidence = ratios([name], policy, "greedy", "randomized")
        if lost := [f"{value:g}" for value in np.array(sweeps[name].values)[ratio >= 1]]:
            evidence += f"; not lower at {', '.join(lost)}"
        yield Claim(name, f"{policy} costs less than greedy and randomized", not lost, evidence)


_COST, _DELAY, _POWER = "average_cost", "delay_cost", "power_cost"
# The trends that the paper claims, as (varied parameter, policy, direction of each metric).
_TRENDS = [
    *(("weight", policy, {_POWER: "falls", _DELAY: "rises"}) for policy in ("optimal", "ssa")),
    ("zipf", "ssa", {_COST: "falls", _DELAY: "falls", _POWER: "falls"}),
    ("cache_size", "ssa", {_COST: "falls", _POWER: "falls", _DELAY: "does not rise"}),
    ("cache_size", "greedy", {_COST: "rises", _POWER: "falls", _DELAY: "rises"}),
    ("users", "ssa", {_COST: "rises", _DELAY: "rises", _POWER: "rises"}),
    *(("users", policy, {"cost_per_user": "falls"}) for policy in ("ssa", "greedy", "randomized")),
]


def _trends(sweeps: Mapping[str, Comparison]) -> Iterator[Claim]:
    for name, policy, directions in _TRENDS:
        grid, cost = sweeps[name].values, sweeps[name].series(policy)
        for column, direction in directions.items():
            values = sweeps[name].series(policy, column)
            # Only the total cost has error bars here, so give each metric the same relative error.
            noise = values * sweeps[name].series(policy, "half_width") / cost
            shown = sorted({0, int(values.argmin()), int(values.argmax()), len(values) - 1})
            evidence = ", ".join(f"{values[k]:.4g} at {grid[k]:g}" for k in shown)
            evidence += _drops(sweeps, [name], policy)
            text = f"{policy}: {column.replace('_', ' ')} {direction} with {SWEEPS[name].label}"
            yield Claim(name, text, moves(direction, values, noise), evidence)


def _speed(timings: Rows) -> Iterator[Claim]:
    def column(algorithm: str, name: str = "total_seconds") -> Array:
        return np.array([row[name] for row in timings if row["algorithm"] == algorithm])

    def saving(text: str, ours: str, theirs: str, name: str, least: float) -> Claim:
        saved = 1 - column(ours, name) / column(theirs, name)
        evidence = "saved " + ", ".join(f"{share:.0%}" for share in saved)
        return Claim("timing", text, bool(saved.min() >= least), evidence)

    def growth(text: str, algorithm: str, least: float = -np.inf, most: float = np.inf) -> Claim:
        power = np.polyfit(np.log(column(algorithm, "states")), np.log(column(algorithm)), 1)[0]
        evidence = f"time grows as states^{power:.2f}"
        return Claim("timing", text, bool(least <= power <= most), evidence)

    yield saving("SPIA skips most minimisations", "SPIA", "PIA", "minimisations", 0.5)
    text = "SPIA saves about 50% of PIA's improvement time (40% or more)"
    yield saving(text, "SPIA", "PIA", "improvement_seconds", 0.4)
    text = "SPIA saves about 20% of PIA's total time (15% or more)"
    yield saving(text, "SPIA", "PIA", "total_seconds", 0.15)
    text = "SSA is much faster than SPIA (saves half or more)"
    yield saving(text, "SSA", "SPIA", "total_seconds", 0.5)
    yield growth("PIA's time grows rapidly with the states (exponent 1 or more)", "PIA", least=1)
    yield growth(
        "SSA's time grows no faster than almost linearly (exponent to 1.2)", "SSA", most=1.2
    )
