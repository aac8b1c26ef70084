import re
from dataclasses import asdict

import pytest

from hetcast_baselines import Simulation
from hetcast_baselines.internal import policy_styles
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.rows import Row
from hetcast_bench.report.charts import scenario_charts
from hetcast_bench.report.page import as_html
from hetcast_bench.report.tables import scenario_section


def panel(rows, title):
    ((figure, _),) = scenario_charts(rows, policy_styles(row.policy for row in rows))
    return next(axis for axis in figure.axes if title in axis.get_title())


@pytest.mark.parametrize("gaps", [(0.35, 0.5), (0.0003, 0.012), (0.0, 0.0005), (0.011, 0.029)])
def test_a_learning_curves_axis_has_ticks_over_any_range(gaps):
    curve = [{"steps": 1000 * (k + 1), "gap": gap} for k, gap in enumerate(gaps)]
    row = Row("s", "ppo", 1, 2, gap=gaps[-1], delay_cost=1, power_cost=1, seeds=[{"curve": curve}])
    axis = panel([row], "Learning curves")
    low, high = axis.get_ylim()
    assert sum(low <= tick <= high for tick in axis.get_yticks()) >= 3


def test_no_two_policies_look_the_same():
    styles = policy_styles([*REGISTRY, *(f"mine {k}" for k in range(200))])
    assert len({style["color"] for style in styles.values()}) == len(styles)


def test_poor_policies_do_not_set_the_scale_and_users_rows_are_marked():
    rows = [
        Row("s", f"p{k}", k + 1, delay + 1, gap=delay, delay_cost=delay, power_cost=1, yours=k == 1)
        for k, delay in enumerate([10, 10.5, 11, 500, 900])
    ]
    assert 11 < panel(rows, "Delay and power").get_ylim()[1] < 12
    protocol = {"version": 4, "hetcast": "", **asdict(Simulation())}
    page = as_html([scenario_section(rows)], rows, [], protocol, {})
    assert re.findall(r'<tr class="yours">.*?>(p\d) *<', page) == ["p1"] * 2


def test_a_policy_keeps_its_style_whichever_others_are_shown():
    names = ["index", "SSA", "greedy", "lwf", "set-ppo", "Ours", "Proposed", "lwf+lru"]
    together = policy_styles(names)
    assert together == {name: policy_styles([name])[name] for name in names}
    many = policy_styles(f"mine {k}" for k in range(60)).values()
    assert len({(style["marker"], style["ls"]) for style in many}) == 60
