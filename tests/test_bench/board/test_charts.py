from types import SimpleNamespace

import pytest

from hetcast_bench.report import charts, plotting


@pytest.mark.parametrize("gaps", [(0.35, 0.5), (0.0003, 0.012), (0.0, 0.0005), (0.011, 0.029)])
def test_a_learning_curves_axis_has_ticks_over_any_range(gaps):
    curve = [{"steps": 1000 * (k + 1), "gap": gap} for k, gap in enumerate(gaps)]
    _, (axis,) = plotting.panels(1)
    row = SimpleNamespace(policy="ppo", seeds=[{"curve": curve}])
    charts._draw_curves(axis, [row], {"ppo": "red"})
    low, high = axis.get_ylim()
    assert sum(low <= tick <= high for tick in axis.get_yticks()) >= 3
