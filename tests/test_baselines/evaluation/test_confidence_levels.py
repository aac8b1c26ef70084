import numpy as np
import pytest
from scipy import stats

from hetcast_baselines import Evaluation
from hetcast_baselines.evaluation.tally import half_width
from hetcast_baselines.internal import is_below


def runs_with(t_value, count=32):
    """Normal quantiles whose mean is `t_value` standard errors above 0."""
    noise = stats.norm.ppf((np.arange(count) + 0.5) / count)
    return noise + t_value * stats.sem(noise)


@pytest.mark.parametrize("count", [4, 32])
def test_a_scores_interval_is_students_at_95_percent(count):
    runs = runs_with(3, count)
    assert half_width(runs) == pytest.approx(
        np.ptp(stats.ttest_1samp(runs, 0).confidence_interval()) / 2
    )


@pytest.mark.parametrize(("p_value", "refused"), [(0.0015, False), (0.0007, True)])
def test_a_cost_is_below_the_bound_at_one_in_a_thousand(p_value, refused):
    runs = 100 - runs_with(stats.t.isf(p_value, 31))
    evaluation = Evaluation(runs.mean(), 0, 0, 0, False, half_width(runs), tuple(runs))
    assert is_below(evaluation, 100) == refused
