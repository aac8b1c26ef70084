"""The scenarios that `convert_log` builds from a log."""

import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import gymnasium as gym
import numpy as np
import polars as pl
import pytest

from hetcast_baselines import Simulation, simulate
from hetcast_bench import LogNetwork, convert_log, evaluate, leaderboard
from hetcast_bench.board.running.cluster import perform_remotely
from hetcast_bench.board.running.fingerprint import code_digest
from hetcast_bench.board.running.planning import agents_job
from hetcast_gym import InputError, __version__, load_scenario
from hetcast_gym.internal import generators, make_traffic
from sample_logs import REQUESTS, START, table


def test_the_replay_and_the_fit_against_plain_counting(convert, tmp_path):
    requests = [
        (t, ["macro", "north", "south"][len(user) % 2 + t % 2], url) for t, user, url in REQUESTS
    ]
    requests += [(START + 890, "north", "/late")] * 200  # popular, but only in the scored part
    result, scenario = convert(table(header=["time", "cell", "url"], requests=requests))
    assert (result.slots, result.train_slots, result.cells) == (90, 63, ["north", "south"])
    kept = [
        url for url, _ in Counter(url for t, _, url in requests if t < START + 630).most_common(4)
    ]
    counts = np.zeros((90, 3, 4))
    for t, cell, url in requests:
        if url in kept:
            counts[(t - START) // 10, ["macro", "north", "south"].index(cell), kept.index(url)] += 1
    assert result.outside == 500 - counts.sum()
    np.testing.assert_allclose(
        load_scenario(tmp_path / "out/fitted.toml").rates, counts[:63].mean(axis=0)
    )
    assert scenario.fitted() == load_scenario(tmp_path / "out/fitted.toml")

    scored, trained = (make_traffic(scenario, scoring=scoring) for scoring in (True, False))
    scored.start(generators(0, 1))
    np.testing.assert_equal([scored.draw()[0] for _ in range(27)], list(counts[63:]))
    trained.start(generators(0, 1))
    np.testing.assert_equal(sum(trained.draw()[0] for _ in range(126)), 2 * counts[:63].sum(axis=0))


def test_a_user_stays_in_one_cell(convert):
    requests = [(START + k, f"user{k % 60}", f"/{k % 60}") for k in range(600)]
    _, scenario = convert(table(requests=requests), LogNetwork(contents=60))
    assert ((scenario.rates > 0).sum(axis=0) == 1).all()
    assert scenario.rates.any(axis=1).all()


def test_the_log_is_never_overwritten(tmp_path):
    (tmp_path / "contents.csv").write_text(table())
    with pytest.raises(InputError, match="overwritten"):
        convert_log(tmp_path / "contents.csv", tmp_path)


def test_a_job_needs_no_file_of_the_log(convert, tmp_path):
    job = replace(
        agents_job(convert(table())[1], "afterstate", {"steps": 100}, 0),
        code=code_digest(agents=True),
    )
    shutil.rmtree(tmp_path / "out")
    result, files = perform_remotely(job, __version__)
    assert result.seeds[0]["seed"] == 0
    assert {"weights.npz", "scenario.requests.npz"} <= files.keys()


def test_from_a_log_to_a_leaderboard(hetcast, tmp_path):
    (tmp_path / "log.csv").write_text(table() + "\x1b[2Jbroken\n")
    result = hetcast("trace", "log.csv", "--out", "out", "--slot-seconds", 10, "--json")
    assert [result[key] for key in ("requests", "contents", "slots", "skipped")] == [300, 6, 90, 1]
    assert (tmp_path / "out/traffic.png").stat().st_size > 10_000
    replay = (tmp_path / "out").rename(tmp_path / "moved") / "replay.toml"
    assert gym.make("HetCast-v0", scenario=replay).reset()[0].shape == (3, 6)
    assert "not stationary" in hetcast("solve", replay, code=2)
    bound = hetcast("bound", replay, "--json")["lower_bound"]
    board = leaderboard(
        replay,
        tmp_path,
        agents=["afterstate"],
        settings={"afterstate": {"steps": 400}},
        simulation=Simulation(),
    )
    assert all(row.reference_cost == bound <= row.average_cost for row in board.rows)
    assert {row.policy for row in board.rows if row.half_width} == {"randomized"}


def test_the_summary_against_plain_counting(convert):
    requests = [(t, ["macro", "north", "north", "south"][t % 4], c) for t, _, c in REQUESTS]
    result, _ = convert(table(header=["time", "cell", "url"], requests=requests), LogNetwork())
    _, cells, urls = zip(*requests, strict=True)
    assert result.area_shares == {cell: round(cells.count(cell) / 300, 3) for cell in set(cells)}
    assert list(result.top_contents.values()) == sorted(map(urls.count, set(urls)))[:0:-1]
    assert (result.first_time, result.users) == ("2023-11-14T22:13:20", None)


def test_a_few_users_leave_no_area_empty(convert):
    fourteen = [(t, f"192.0.2.{t % 14 + 1}", c) for t, _, c in REQUESTS]
    assert min(convert(table(requests=fourteen))[0].area_shares.values()) > 0


@pytest.mark.parametrize("keywords", [{"coverage": 80}, {"coverage": 0.5, "contents": 9}])
def test_a_wrong_coverage_is_refused(keywords):
    with pytest.raises(InputError, match="coverage"):
        LogNetwork(**keywords)


@pytest.mark.parametrize("honest", [True, False])
def test_a_deterministic_policy_need_not_play_a_log_32_times(convert, honest):
    _, scenario = convert(table())
    batches = set()

    def policy(queues):
        batches.add(len(queues))
        schedules = np.zeros((len(queues), 3), int)
        schedules[:, 0] = (queues.sum(axis=1).argmax(axis=1) + 1) * (
            honest | (np.arange(len(queues)) > 0)
        )
        return schedules

    in_full = simulate(scenario, policy)
    batches.clear()
    policy.deterministic = True
    assert simulate(scenario, policy).run_costs == in_full.run_costs
    assert batches == ({2} if honest else {2, 32})


@pytest.mark.parametrize("crowd_for", ["/0", "/19"])
def test_the_queue_limit_has_room_for_a_later_flash_crowd(tmp_path, crowd_for):
    rng = np.random.default_rng(0)
    quiet = pl.DataFrame({"time": rng.uniform(0, 1000, 5000), "url": rng.zipf(1.3, 5000) % 20})
    crowd = pl.DataFrame({"time": rng.uniform(850, 950, 50_000), "url": crowd_for})
    log = pl.concat([quiet.with_columns(url=pl.format("/{}", "url")), crowd])
    convert_log(log, tmp_path, LogNetwork(slot_seconds=1))
    assert evaluate(tmp_path / "replay.toml", "fcfs").drop_rate == 0


@pytest.mark.parametrize("fetch_cost", [None, 5])
def test_what_waits_at_the_end_is_served_and_paid_for(convert, fetch_cost):
    requests = [(START + k, "u", "/a") for k in range(7)]
    requests += [(START + 8, "u", "/a")] + [(START + 9, "u", "/b")] * 2
    network = LogNetwork(coverage=1, slot_seconds=1, fetch_cost=fetch_cost)
    _, scenario = convert(table(requests=requests), network)
    idle = simulate(scenario, lambda seen: np.zeros((32, 3), int))
    # One request waits in the last slot. Then /b goes while three wait, and /a while one does.
    assert idle.average_cost == pytest.approx((1 + 3 + 1 + 2 * 3 * 30) / 3)


def test_without_the_extra_only_a_conversion_is_refused():
    script = (
        "import sys; sys.modules['polars'] = None; from hetcast_bench import *; convert_log(1, 2)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "_lacking_logs" in done.stderr and "needs the `logs` extra" in done.stderr
