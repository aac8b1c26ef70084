"""Logs in JSON lines."""

import numpy as np
from log_builders import FORMS, json_lines

from sample_logs import START


def test_broken_json_rows_are_counted_and_shown(convert):
    broken = ['{"ts": 17', '{"url": "/a"}', f'{{"ts": {START}, "url": null}}']
    result, _ = convert("\n".join([FORMS["json lines"], *broken]))
    problems = [(row["line"], row["problem"]) for row in result.skipped_rows]
    assert problems == [(301, "not JSON"), (302, "no time in seconds form"), (303, "no content")]


def test_nan_inside_a_string_is_left_alone(convert):
    text = json_lines(lambda t, u, c: {"ts": t, "url": '/":NaN,' + c[-1], "took": np.nan})
    assert all(name.startswith('/":NaN,') for name in convert(text)[0].top_contents)


def test_ids_of_over_64_bits_stay_apart(parse):
    log = parse(json_lines(lambda t, u, c: {"ts": t, "item": 2**100 + t % 2}))
    assert set(log.requests["content"]) == {str(2**100), str(2**100 + 1)}
