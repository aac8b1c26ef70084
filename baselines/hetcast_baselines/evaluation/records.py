"""`Simulation`, which specifies the runs to play, and `Evaluation`, which holds the result."""

from dataclasses import dataclass, field, replace

from hetcast_baselines.evaluation.waits import Waits
from hetcast_gym import InputError
from hetcast_gym.internal import independent_seeds
from hetcast_gym.support import quoted, require_count


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run average costs per slot, computed exactly or estimated by simulation.

    `evaluate` also measures the cost against a *reference*, which is the optimal cost or a lower
    bound on it. `simulate` and `evaluate_exactly` leave the attributes from `gap` on as None.

    Attributes:
        average_cost: `delay_cost + weight * power_cost + fetch_cost * fetches + drop_cost *
            dropped`. If it was estimated with variance reduction (see `by_bellman_gaps` and
            `demand_corrected`), it differs slightly from that sum.
        delay_cost: The average number of waiting requests.
        power_cost: The average transmit power, before it is multiplied by the weight.
        drop_rate: The fraction of requests that were dropped because their queue was full.
        exact: True if the costs are exact, and False if they were simulated.
        half_width: Half the width of the 95% confidence interval on `average_cost`, or 0 if exact.
        run_costs: The average cost of each simulated run.
        macro_share: The fraction of slots in which the macro station sent, or None if not recorded.
        cell_share: The fraction of slots in which any small cell sent, or None if not recorded.
        settled: Whether the simulated runs reached steady state. If False, the costs are not
            long-run averages. It is None if no test was made: for exact results, replayed logs and
            your own arrival processes.
        slots: The number of scored slots in each simulated run.
        burn_in: The number of unscored slots at the start of each simulated run.
        by_bellman_gaps: Whether each run's cost was estimated as the optimum plus the mean Bellman
            gap of its actions, which has less noise. An action's Bellman gap is Q(s, a) - V(s)
            under the optimal values.
        notes: Any caveats about this result, in words.
        fetches: The average number of contents fetched into caches per slot, over all cells.
        demand_corrected: Whether the cost was corrected for unusually high or low demand in the
            sample. This applies under churn or shifting popularity.
        delay_half_width: Half the width of the 95% confidence interval on `delay_cost`.
        power_half_width: Half the width of the 95% confidence interval on `power_cost`.
        waits: The waiting times of the served requests, if `waits=True` was given.
        dropped: The average number of requests that were dropped per slot.
        drop_cost: The scenario's cost of a dropped request, or None if it gives none.
        gap: `average_cost / reference_cost - 1`. It is None if there is a `reference_objection`, or
            if the cost is below the reference by more than its noise, and so cannot be right.
        reference: How the reference was found, such as "optimum" or "bound by group".
        reference_cost: The cost of the reference. With a `power_budget`, it is the least delay
            within that budget, or a bound on it, and the gap compares delays.
        knows: What the policy was told in advance, in words.
        power_budget: The limit on average power, if one was given.
        within_budget: Whether the policy kept to the `power_budget`, up to noise.
        reference_drop_rate: The fraction of requests that are dropped at the reference.
        reference_objection: Why there is no gap, if the reference drops over 1% for free.
    """

    average_cost: float
    delay_cost: float
    power_cost: float
    drop_rate: float
    exact: bool
    half_width: float = 0.0
    run_costs: tuple[float, ...] = field(default=(), repr=False)
    macro_share: float | None = None
    cell_share: float | None = None
    settled: bool | None = None
    slots: int | None = None
    burn_in: int | None = None
    notes: list[str] = field(default_factory=list, hash=False)
    by_bellman_gaps: bool = False
    fetches: float = 0.0
    demand_corrected: bool = False
    delay_half_width: float = 0.0
    power_half_width: float = 0.0
    waits: Waits | None = field(default=None, repr=False)
    dropped: float = 0.0
    drop_cost: float | None = None
    gap: float | None = None
    reference: str | None = None
    reference_cost: float | None = None
    knows: str | None = None
    power_budget: float | None = None
    within_budget: bool | None = None
    reference_drop_rate: float | None = None
    reference_objection: str | None = None

    @property
    def note(self) -> str | None:
        """The `notes` as one text, or None if there are none."""
        return "; ".join(self.notes) or None


@dataclass(frozen=True)
class Simulation:
    """The number, length and seed of independent simulated runs, each starting from empty queues.

    `simulate` plays exactly these runs. `evaluate` and the leaderboards increase the default
    `slots` and `burn_in` if the runs are slow to reach steady state, but never change lengths that
    you set.

    Args:
        runs: The number of runs, which must be at least 2.
        slots: The number of scored slots in each run.
        burn_in: The number of unscored slots at the start of each run.
        seed: Fixes the arrivals of all the runs. Simulations with different seeds are independent.

    Raises:
        InputError: If an argument is not a whole number in its range.
    """

    runs: int = 32
    slots: int = 5000
    burn_in: int = 1000
    seed: int = 1_000_000

    def __post_init__(self) -> None:
        for name, least in [("runs", 2), ("slots", 1), ("burn_in", 0), ("seed", 0)]:
            require_count(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))  # JSON has no NumPy integers.

    @property
    def run_seeds(self) -> list[int]:
        """Each run's own seed. An env that is reset with it gets the same arrivals as that run."""
        return independent_seeds(self.seed, self.runs, "simulation")


def checked_simulation(given: object) -> Simulation:
    """Return `given` if it is a `Simulation`, or the default for None. Refuse anything else."""
    if given is None or isinstance(given, Simulation):
        return given or Simulation()
    example = f"Simulation(slots={given})" if isinstance(given, int) else "Simulation(runs=8)"
    raise InputError(f"simulation must be a Simulation, such as {example}, not {quoted(given)}.")


def noted(evaluation: Evaluation, note: str | None) -> Evaluation:
    """Return a copy of the evaluation with `note` placed before any note that it already has."""
    return replace(evaluation, notes=[note, *evaluation.notes]) if note else evaluation


def as_played(simulation: Simulation, evaluation: Evaluation) -> Simulation:
    """Return `simulation` with the lengths that `evaluation` played, which may be longer."""
    if evaluation.slots is None:
        return simulation
    return replace(simulation, slots=evaluation.slots, burn_in=evaluation.burn_in or 0)
