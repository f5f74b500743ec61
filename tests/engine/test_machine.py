import pytest

from hbt_db import HbtError
from hbt_db.compute import machine


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/elsewhere", {"cpu.max": "50000 100000"}, 1),
        ("3:cpu,cpuacct:/job", {"cpu,cpuacct/job/cpu.cfs_quota_us": "400000"}, 4),
        ("3:cpu,cpuacct:/job", {"cpu,cpuacct/job/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
def test_a_control_group_s_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, cores):
    files = files | {"cpu,cpuacct/job/cpu.cfs_period_us": "100000", "membership": membership}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.available_cores() == cores


@pytest.mark.parametrize(
    ("variables", "given", "limit"),
    [
        ({"SLURM_MEM_PER_NODE": "100"}, None, 100 * 2**20),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "3"}, None, 150 * 2**20),
        ({"SLURM_MEM_PER_NODE": "100"}, "1TB", 100 * 2**20),
        ({"SLURM_MEM_PER_NODE": "0", "HBT_DB_MEMORY_LIMIT": "0.5 GB"}, None, 500_000_000),
        ({"HBT_DB_MEMORY_LIMIT": "1MB"}, "600MiB", 600 * 2**20),
    ],
)
def test_the_memory_limit_is_the_user_s_within_the_job_s(monkeypatch, variables, given, limit):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine.memory_limit(given) == limit


@pytest.mark.parametrize("size", ["lots", "-1GB", "0", ""])
def test_a_memory_limit_must_be_a_size(size):
    with pytest.raises(HbtError, match="is not a size"):
        machine.memory_limit(size)
