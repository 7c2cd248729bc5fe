"""A state's folder holds the old state or the new one, whatever happens."""

import errno
import itertools
import os
import shutil
import subprocess
import sys

import pytest
from filelock import FileLock

import gpu_bipolar as gb
from tests.conftest import ROOT

PAIRS = [(one, one + 1) for one in range(0, 200, 2)]
# The process dies at its n-th flush or renaming, with no chance to clean up.
KILLED = """
import itertools, os, shutil, sys
import gpu_bipolar as gb
from gpu_bipolar._common.tuning import tuned

def dying(function):
    return lambda *given: os._exit(9) if next(calls) == last else function(*given)

with tuned(nearby_entries=0):
    for last in itertools.count():
        folder = shutil.copytree(sys.argv[1], f"{sys.argv[1]}-{last}")
        if not os.fork():
            calls = itertools.count()
            os.fsync, os.replace = dying(os.fsync), dying(os.replace)
            gb.update(folder, add=[(500, 501)], compact=sys.argv[2] == "True", threads=1)
            os._exit(0)
        if not os.wait()[1]:
            break
"""


@pytest.fixture
def folder(tmp_path, tune):
    tune(nearby_entries=0)
    gb.cluster(PAIRS, state=tmp_path / "state")
    return tmp_path / "state"


@pytest.mark.parametrize("compact", [False, True])
def test_a_kill_at_any_step_leaves_the_old_state_or_the_new_one(folder, compact):
    subprocess.run([sys.executable, "-c", KILLED, folder, str(compact)], check=True)
    sizes = set()
    for copy in folder.parent.glob("state-*"):
        sizes.add(len(gb.update(copy, compact=True).nodes))
        assert len([path for path in copy.iterdir() if path.name != ".lock"]) == 2
    assert sizes == {200, 202}


@pytest.mark.parametrize("compact", [False, True])
def test_a_full_disk_leaves_the_old_state(folder, compact, monkeypatch):
    def failing(*paths):
        if next(calls) == last:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(*paths)

    replace = os.replace
    monkeypatch.setattr(os, "replace", failing)
    before = sorted(folder.rglob("*"))
    last = 0
    while True:
        calls = itertools.count()
        try:
            gb.update(folder, add=[(500, 501)], compact=compact)
            break
        except OSError as error:
            assert "No space left" in str(error)
        assert sorted(folder.rglob("*")) == before
        assert len(gb.update(folder).nodes) == 200
        last += 1
    assert last
    assert len(gb.update(folder).nodes) == 202


def test_two_updates_at_once_cannot_both_win(folder):
    with FileLock(folder / ".lock"), pytest.raises(gb.InputError, match="another job"):
        gb.update(folder, add=[(500, 501)])
    assert len(gb.update(folder).nodes) == 200


@pytest.mark.parametrize("damage", ["cut", "changed", "missing"])
def test_a_damaged_state_is_refused_with_the_cause(folder, damage):
    for file in [*folder.glob("base-*/*"), folder / "head.npz"]:
        whole = file.read_bytes()
        middle = len(whole) // 2
        if damage == "missing":
            file.unlink()
        else:
            flipped = bytes(255 - byte for byte in whole[middle : middle + 64])
            rest = flipped + whole[middle + 64 :] if damage == "changed" else b""
            file.write_bytes(whole[:middle] + rest)
        with pytest.raises(gb.InputError, match=f"(damaged|no state).*{file.name}"):
            gb.update(folder, add=[(500, 501)])
        file.write_bytes(whole)


def test_a_new_state_replaces_nothing_that_would_be_lost(folder):
    gb.cluster(PAIRS, state=folder)  # as when the first job is retried
    gb.update(folder, add=[(500, 501)])
    with pytest.raises(gb.InputError, match="holds a state with updates"):
        gb.cluster(PAIRS, state=folder)
    with pytest.raises(gb.InputError, match="holds other files"):
        gb.cluster(PAIRS, state=folder.parent)
    with pytest.raises(gb.InputError, match="holds no state"):
        gb.update(folder.parent)


@pytest.mark.parametrize("compact", [False, True])
def test_a_stored_state_of_version_1_goes_on(compact, tmp_path, tune):
    tune(nearby_entries=0)
    folder = shutil.copytree(ROOT / "tests/stored/state-v1", tmp_path / "state")
    stored = gb.update(folder)
    assert (stored.nodes[-2:].tolist(), stored.births) == ([500, 501], [100])
    later = gb.update(folder, add=[(600, 601)], compact=compact)
    assert later.labels.tolist() == [*stored.labels, 101, 101]
