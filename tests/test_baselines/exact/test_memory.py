from hetcast_baselines.exact.memory import under_cgroups


def test_every_control_group_around_the_process_counts(tmp_path):
    files = {
        "proc/self/cgroup": "0::/jobs/mine/step\n",
        "sys/fs/cgroup/jobs/mine/step/memory.max": "max\n",
        "sys/fs/cgroup/jobs/mine/memory.max": "9000\n",
        "sys/fs/cgroup/jobs/memory.max": "10000\n",
        "sys/fs/cgroup/jobs/memory.current": "7000\n",
        "sys/fs/cgroup/jobs/memory.stat": "anon 5000\ninactive_file 2000\n",
        "sys/fs/cgroup/other/memory.max": "1\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(under_cgroups(tmp_path)) == [5000, 9000]
