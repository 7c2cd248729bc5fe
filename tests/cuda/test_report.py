"""`python -m benchmarks.gpu` keeps what each step found, and fails when it should."""

import json
import os
import sys

import pytest

from benchmarks.gpu import NOT_RUN
from benchmarks.gpu.__main__ import Slot, Step, plan, run_plan
from tests.conftest import ROOT
from tests.samples import python


def step(code):
    return Step("step", [sys.executable, "-c", code])


@pytest.mark.parametrize(
    ("second", "verdict", "passes"),
    [
        (step("pass"), "ok", True),
        (step("exit(1)"), "FAILED", False),
        (step("import os; os.abort()"), "FAILED", False),
        (step(f"exit({NOT_RUN})"), "not run", True),
        (step("exit('Error: Device not supported.')"), "not run", True),
        (Step("step", ["no-such-sanitizer"]), "not run", True),
    ],
)
def test_verdicts(tmp_path, second, verdict, passes):
    slots = [Slot(60, [one]) for one in (step("pass"), second, step("print('last')"))]
    assert run_plan(slots, tmp_path, on_emulator=False) == passes
    records = json.loads((tmp_path / "report.json").read_text())
    assert [record["verdict"] for record in records] == ["ok", verdict, "ok"]
    assert "last" in (tmp_path / "report.md").read_text()


@pytest.mark.slow
def test_a_step_that_hangs_keeps_its_output(tmp_path):
    hanging = step("import time; print('so far'); time.sleep(600)")
    assert not run_plan([Slot(3, [hanging])], tmp_path, on_emulator=False)
    (record,) = json.loads((tmp_path / "report.json").read_text())
    assert (record["verdict"], record["output"]) == ("OUT OF TIME", "so far")


def test_the_plan_takes_nine_minutes():
    assert sum(slot.seconds for slot in plan(on_emulator=False)) == 540


@pytest.mark.slow
def test_it_fails_without_a_gpu(tmp_path):
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = python("-m", "benchmarks.gpu", tmp_path, cwd=ROOT, env=hidden, check=False)
    assert done.returncode == 1
    assert "| machine | FAILED |" in (tmp_path / "report.md").read_text()


@pytest.mark.slow
def test_the_gpu_tests_are_found_without_the_optional_packages():
    script = """
import sys, pytest
absent = "dask distributed faiss igraph networkit openpyxl polars xarray"
sys.modules.update(dict.fromkeys(absent.split()))
sys.exit(pytest.main(["-q", "-m", "gpu", "--collect-only"]))"""
    environment = os.environ | {
        "GPU_BIPOLAR_REQUIRE_TOOLS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    assert "test_parity.py::test_options" in python("-c", script, cwd=ROOT, env=environment).stdout
