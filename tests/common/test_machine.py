"""Limits that containers and batch schedulers set."""

import pytest

from gpu_bipolar._common import machine

VERSION_1 = {
    "self": "4:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job\n",
    "memory/slurm/job/memory.limit_in_bytes": "5000",
    "cpu/slurm/job/cpu.cfs_quota_us": "250000",
    "cpu/slurm/job/cpu.cfs_period_us": "100000",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
}
VERSION_2 = {
    "self": "0::/slurm/job/step\n",
    "slurm/job/step/memory.max": "max",
    "slurm/job/memory.max": "5000",
    "slurm/job/step/cpu.max": "max 100000",
    "slurm/cpu.max": "250000 100000",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_nested_control_groups(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "self")
    assert machine.usable_memory.__wrapped__() == 5000
    assert machine._core_quotas.__wrapped__() == [3]
