import csv
import html.parser
import re

import numpy as np
import pytest

from hetcast_bench import Leaderboard, leaderboard
from hetcast_gym import load_scenario
from obvious_analysis import Declared


def test_markup_in_names_is_escaped_in_every_format(hetcast, tmp_path):
    name = "=<script>x</script>|[a](b) $\\frac$ [red]\x1b[2J"
    load_scenario("tiny").replace(name=name).save(tmp_path / "odd.toml")
    shown = hetcast("leaderboard", "odd.toml", "--baselines", "greedy")
    assert "[red]\\x1b[2J" in shown
    leaderboard(tmp_path / "odd.toml", tmp_path, policies={name: "ssa"}, baselines="greedy")

    class Page(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag != "script"
            assert all(
                value.startswith(("data:", "#"))
                for key, value in attributes
                if key in ("src", "href")
            )

        def handle_data(self, data):
            texts.append(data.strip())

    texts = []
    Page().feed((tmp_path / "leaderboard.html").read_text())
    assert texts.count(name.replace("\x1b", "\\x1b")) == 4
    markdown = (tmp_path / "leaderboard.md").read_text()
    assert "&lt;script&gt;x&lt;/script&gt;\\|\\[a\\](b)" in markdown
    assert "<script" not in markdown
    with (tmp_path / "leaderboard.csv").open() as file:
        assert {row["scenario"][:2] for row in csv.DictReader(file)} == {"'="}


def test_a_board_explains_the_users_rows_alone(tmp_path):
    policy = Declared("tiny", np.tile([0.1, 0.4, 0.3, 0.2], (11**3, 1)))
    leaderboard("tiny", tmp_path, policies={"<b>coin</b>": policy}, baselines="greedy")
    rows = {row.policy: row for row in Leaderboard.load(tmp_path).rows}
    row = rows["<b>coin</b>"]
    assert row.exact
    assert rows["greedy"].explanation is None
    assert sum(part["cost"] for part in row.explanation["parts"]) == pytest.approx(
        row.gap * row.reference_cost
    )
    page = (tmp_path / "leaderboard.html").read_text()
    assert page.count("<details") == 1
    assert "Where &lt;b&gt;coin&lt;/b&gt; loses" in page
    # On a phone, only the first columns are in view, so they must say what the mistake costs.
    cells = re.findall(r"<td.*?>(.*?) *</td>", page.partition("<details")[2])
    worst = row.explanation["parts"][0]
    assert cells[0] == worst["description"]
    assert float(cells[2]) == pytest.approx(worst["cost"], rel=0.005)
