"""`compare` over the arguments of a function, and the settings of learners."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from scipy import stats

from hetcast_baselines import Simulation, evaluate_exactly, frontier, greedy, solve, ssa
from hetcast_baselines.internal import paper_panel
from hetcast_bench import compare, evaluate
from hetcast_bench.experiments import files
from hetcast_bench.report.latex import column_table
from hetcast_bench.report.tables import Section
from hetcast_gym import InputError, load_scenario

SHORT = Simulation(4, 100, 20)
TINY = load_scenario("tiny").replace(queue_limit=3, drop_cost=5)
GRID = {"zipf": [1, 0], "dear": [False, True], "seed": range(3)}


def town(zipf, dear, seed):
    return TINY.replace(zipf=zipf, **{"macro.power": 2 + seed + 4 * dear})


@pytest.fixture(scope="module", autouse=True)
def no_files():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hetcast_bench.experiments.comparison.save", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def found(no_files, tmp_path_factory):
    return compare(town, GRID, {"SSA": "ssa", "Ours": "greedy"}, tmp_path_factory.mktemp("study"))


def test_a_study_is_averaged_over_its_seeds(found):
    for place in itertools.product(range(2), range(2)):
        scenarios = [town(GRID["zipf"][place[0]], GRID["dear"][place[1]], n) for n in range(3)]
        powers = [evaluate_exactly(each, ssa(each)).power_cost for each in scenarios]
        low, high = stats.t.interval(0.95, 2, np.mean(powers), stats.sem(powers))
        assert found.series("SSA", "power_cost")[place] == pytest.approx(np.mean(powers))
        assert found.series("SSA", "power_half_width")[place] == pytest.approx((high - low) / 2)
    optimum = np.mean([solve(each).average_cost for each in scenarios])
    assert found.references(zipf=0, dear=True) == [("optimum", pytest.approx(optimum))]
    assert found.series("SSA", "power_cost", zipf=0, dear=True, seed=2) == pytest.approx(powers[2])


def test_a_plot_is_ready_to_print(found):
    figure = found.plot(x="zipf").figure
    figure.draw_without_rendering()
    assert figure.get_figwidth() == 3.5
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 8
    lines = {line.get_label(): line for line in figure.axes[0].lines if line.get_label()[0] != "_"}
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines.values()}) == 6
    assert lines["optimum, dear = True"].zorder > lines["SSA, dear = True"].zorder
    heights = found.series("SSA", dear=True)[::-1]
    assert lines["SSA, dear = True"].get_xydata().T.tolist() == [[0, 1], heights.tolist()]

    own = paper_panel()
    assert found.plot("delay_cost", "dear", own, xlabel="Price", zipf=0) is own
    assert (own.get_xlabel(), "requests" in own.get_ylabel()) == ("Price", True)
    score = evaluate(TINY, "greedy")
    beside = frontier(TINY).plot(policies={"Ours": score}).lines[-1]
    assert beside.get_xydata()[0] == pytest.approx(
        [score.power_cost, score.delay_cost + 5 * score.dropped]
    )
    assert beside.get_color() == lines["Ours, dear = True"].get_color()


def test_the_users_own_lines_stay_in_the_legend(found):
    own = paper_panel()
    own.plot([0, 1], [1, 2], label="Theory")
    texts = found.plot("power_cost", "zipf", own, dear=True).get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["Theory", "SSA", "Ours"]


@pytest.mark.parametrize(("own_lowest", "floor"), [(None, 0), (-1, -1)])
def test_a_wide_interval_does_not_take_the_axis_below_zero(found, own_lowest, floor):
    rows = [row | {"power_cost": 1 + 9 * (row["seed"] == 0)} for row in found.rows]
    axis = paper_panel()
    if own_lowest:
        axis.plot([0, 1], [own_lowest, 1])
    low, high = replace(found, rows=rows).plot("power_cost", "zipf", axis).get_ylim()
    _, top = stats.t.interval(0.95, 2, 4, stats.sem([10, 1, 1]))
    assert floor - 1 < low <= floor and high > top


def test_a_long_name_is_printed_whole_and_within_the_column(tmp_path):
    name = "Proposed structured algorithm with learned prices"
    axis = compare(TINY, "macro.power=1,2", {name: "ssa"}, tmp_path).plot()
    axis.figure.draw_without_rendering()
    assert axis.get_legend().get_texts()[0].get_text().split() == name.split()
    assert all(axis.figure.bbox.contains(*at) for at in axis.get_legend().get_tightbbox().corners())
    assert axis.get_xlabel() == "Macro power (a.u.)"


def test_a_hollow_marker_stays_hollow_beside_a_filled_one_of_its_shape(tmp_path):
    found = compare(TINY, ["zipf=0,1", "weight=1,2"], {"Greedy": "greedy", "Ours": "ssa"}, tmp_path)
    filled, hollow = found.plot("gap").get_legend().legend_handles[:2]
    assert filled.get_marker() == hollow.get_marker()
    assert (hollow.get_markerfacecolor(), hollow.get_fillstyle()) == ("white", "full")


def test_long_values_do_not_overlap_on_the_axis(tmp_path):
    kinds = [f"{kind} town with small cells" for kind in ("dense", "sparse", "mixed", "empty")]
    axis = compare(lambda kind: TINY, {"kind": kinds}, {"": "ssa"}, tmp_path).plot("gap")
    axis.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axis.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_key_may_be_named_like_an_argument_of_plot(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "figure_bytes", lambda *_: b"")
    found = compare(lambda a, x: TINY, {"a": range(7), "x": range(7)}, "ssa", tmp_path)
    files.save(found, tmp_path / "compare")
    assert len((tmp_path / "compare.csv").read_text().splitlines()) == 1 + 7 * 7


def test_ranges_mix_with_values_and_huge_numbers_stay_floats(tmp_path):
    found = compare(lambda a: TINY, "a=0..2,7.0,1e22", "ssa", tmp_path)
    assert repr(found.values) == "[0, 1, 2, 7, 1e+22]"


def test_a_learner_takes_its_settings_as_keywords_and_from_a_file(tmp_path):
    (file := tmp_path / "study.py").write_text("def learn(task, **more):\n    return more['rule']")
    grid, options = {"rule": ["ssa", "greedy"], "zipf": [1]}, {"steps": 10, "workers": 1}
    found = compare(TINY, grid, {"Ours": f"{file}:learn"}, tmp_path, **options)
    costs = [evaluate(TINY.replace(zipf=1), rule).average_cost for rule in grid["rule"]]
    assert found.series("Ours", zipf=1) == pytest.approx(costs)

    file.write_text("1 / 0")
    for scenario, entry in [(f"{file}:town", "ssa"), (TINY, f"{file}:learn")]:
        with pytest.raises(InputError, match=r"ZeroDivisionError.*study.py, line 1"):
            compare(scenario, grid, entry, tmp_path)


def test_a_table_shows_the_digits_that_its_intervals_support(found):
    table = found.table("power_cost", caption="$P$", dear=True)
    assert r"\caption{$P$. Means over 3 seeds" in table
    assert r"\label{tab:power-cost-dear-true}" in table
    mean, noise = table.splitlines()[8].split("&")[1].replace(" ", "").split(r"$\pm$")
    assert len(mean.partition(".")[2]) == len(noise.partition(".")[2])
    assert len(noise.replace(".", "").lstrip("0")) <= 2
    exact = found.series("SSA", "power_cost", dear=True)[0]
    assert float(mean) == round(exact, len(mean.partition(".")[2]))


@pytest.mark.parametrize(
    ("name", "cell", "rows", "is_wide"),
    [("A", "1.2 ± 0.4", 2, False), ("A", "1,234.5 ± 12.3", 3, False), ("A" * 12, "1", 2, True)],
)
def test_a_table_breaks_its_cells_before_it_leaves_the_column(name, cell, rows, is_wide):
    lines = [{"Zipf": "1"} | {f"{name}{k}": cell for k in range(5)}]
    table = column_table(Section("Cost", "", lines), "tab:cost")
    assert (table.count("\\\\"), "table*" in table) == (rows, is_wide)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda found: found.plot("power"), "'power'. Did you mean 'power_cost'"),
        (lambda found: found.table("wait_p95"), "waits=True"),
        (lambda found: found.plot(x="users"), "Allowed: zipf, dear"),
        (lambda found: found.plot(zipf=0, dear=True, seed=1), "none to plot against"),
        (lambda found: found.table(zipf=2), "value of zipf"),
        (lambda found: found.table(label="a}b"), "A label has only"),
        (lambda found: found.series("ssa"), "Unknown policy"),
        (lambda found: found.series("SSA", "powr_cost"), "Did you mean 'power_cost'"),
        (lambda found: found.series("SSA", "knows"), "no metric 'knows'"),
        (lambda _: frontier(TINY).plot(policies={"a": greedy}), "result of evaluate"),
        (lambda _: compare(town, {"zipf": [1]}), "missing 2 required"),
        (lambda _: compare(town, GRID | {"daer": [1]}), "Did you mean 'dear'"),
    ],
)
def test_mistakes_are_named(found, call, message):
    with pytest.raises(InputError, match=message):
        call(found)


def test_a_seed_that_fails_is_reported_and_not_left_out_of_the_mean(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("HETCAST_PROGRESS", raising=False)

    def fragile(scenario):
        return ssa(scenario) if scenario.network.power.max() < 3 else 1 / 0

    found = compare(town, {"zipf": [1], "dear": [False], "seed": [0, 5, 6]}, [fragile], tmp_path)
    assert [bool(row["error"]) for row in found.rows] == [False, True, True]
    (note,) = found.section().notes
    assert "zipf = 1, dear = False, seed = 5 (and at 1 more): ZeroDivisionError" in note
    assert note in capsys.readouterr().err
    assert np.isnan(found.series("fragile")).all() and "failed" in found.table()


def test_settings_are_swept_and_resumed(tmp_path):
    calls = []

    def learn(task, rule="randomized"):
        calls.append((rule, task.steps))
        return rule

    def made(scenario, weight=None, rule="ssa"):
        assert weight is None, "a scenario's key is not a policy's"
        return {"ssa": ssa, "greedy": greedy}[rule](scenario)

    grid = {"weight": [2], "learn.rule": ["ssa", "greedy"]}
    for resume in (False, True):
        found = compare(TINY, grid, [learn, made], tmp_path, steps=50, resume=resume)
    assert calls == [("ssa", 50), ("greedy", 50)]
    costs = [evaluate(TINY.replace(weight=2), rule).average_cost for rule in ("ssa", "greedy")]
    assert found.series("learn", weight=2) == pytest.approx(costs)
    assert found.series("made", weight=2) == pytest.approx(costs[:1] * 2)


def test_an_agents_settings_are_swept(tmp_path):
    options = {"steps": 2000, "simulation": SHORT}
    found = compare(TINY, "gamma=0.01,0.9", {"Q": "q-learning"}, tmp_path, **options)
    short_sighted, patient = found.series("Q")
    assert short_sighted > patient


@pytest.mark.usefixtures("rough_baselines")
def test_no_policy_is_called_optimal_where_the_traffic_moves(tmp_path):
    shifting = TINY.replace(shifting={"mean_slots": 50, "rankings": [[1, 2], [2, 1]]})
    policies = {"optimal": "optimal", "Optimum": "spia", "Fitted DP": "optimal"}
    found = compare(shifting, "weight=1", policies, tmp_path, simulation=SHORT)
    assert found.policies == ["fitted-optimal", "fitted-Optimum", "Fitted DP"]
    assert "Lower" in found.table()


def test_the_command_takes_a_function_a_learner_and_any_values(hetcast):
    Path("study.py").write_text(
        "from hetcast_gym import load_scenario\n"
        "def town(cache, shared, seed):\n"
        "    tiny = load_scenario('tiny').replace(queue_limit=2, cache=cache)\n"
        "    return tiny.replace(shared_band=shared, weight=1 + seed)\n"
        "def learn(task, rule):\n"
        "    return rule\n"
    )
    varied = ["cache=[1],[1,2]", "shared=false", "seed=0..1", "rule=greedy"]
    arguments = ["study.py:town", "--learner=study.py:learn", *(f"--vary={v}" for v in varied)]
    found = hetcast("compare", *arguments, "--json")
    assert found["grid"] == {
        "cache": [[1], [1, 2]], "shared": [False], "seed": [0, 1], "rule": ["greedy"],
    }  # fmt: skip
    last = load_scenario("tiny").replace(queue_limit=2, cache=[1, 2], shared_band=False, weight=2)
    assert found["rows"][-1]["average_cost"] == pytest.approx(evaluate(last, "greedy").average_cost)
