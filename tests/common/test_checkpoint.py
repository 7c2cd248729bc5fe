"""Jobs that are killed and resumed."""

import logging
import re
import shutil
from functools import partial

import numpy as np
import pytest

import gpu_bipolar as gb
from gpu_bipolar._common.checkpoint import Stage
from tests.conftest import ROOT
from tests.samples import TRIANGLES, assert_same_result, blocks, dense, python, quiet, ring

JOB = """
import numpy as np, gpu_bipolar as gb
from tests.samples import ring
measure = gb.measures.DistortedAdditive(np.arange(1, 61), "power:3")
def job(**more):
    options = dict(gamma=0.9, samples=3000, method="leiden", restarts=2)
    return gb.cluster(ring(60), measure, **options, **more)
"""
KILLED = """
import os, sys
from gpu_bipolar._common.checkpoint import Stage
save, saves = Stage.save, []
def save_and_die(*arguments):
    save(*arguments)
    saves.append(None)
    if len(saves) == int(sys.argv[2]):
        os.kill(os.getpid(), 9)
Stage.save = save_and_die
job(checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("saves", "resumed"), [(1, 1), (5, 3)], ids=["sampling", "levels"])
def test_a_killed_process_resumes_to_the_same_result(tmp_path, caplog, saves, resumed):
    assert python("-c", JOB + KILLED, tmp_path, saves, cwd=ROOT, check=False).returncode == -9
    exec(JOB, scope := {})
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = scope["job"](checkpoint=tmp_path, backend="cpu")
    assert caplog.text.count("resumed") == resumed
    assert_same_result(part, scope["job"]())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seed": 1}, "other options"),
        ({"resolution": 2}, "other options"),
        ({"graph": ring(41)}, "other inputs"),
        ({"graph": ring(40)[np.r_[1, 0, 2:40]][:, np.r_[1, 0, 2:40]]}, "other inputs"),
        ({"initial": np.arange(40) // 2}, "other inputs"),
    ],
)
def test_another_job_is_refused(tmp_path, changes, cause):
    gb.cluster(ring(40), checkpoint=tmp_path)
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(**{"graph": ring(40)} | changes, checkpoint=tmp_path)


def test_another_function_is_refused(tmp_path):
    def run(power):
        measure = gb.measures.SetFunction(lambda X: X.mean(axis=1) ** power, 20)
        return gb.shapley(measure, samples=40, checkpoint=tmp_path).values

    assert np.array_equal(run(2), run(2))
    with pytest.raises(gb.InputError, match="other inputs"):
        run(3)


@pytest.mark.parametrize("pattern", ["checkpoint.json", "*level0*"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[:-20],
        lambda data: b"",
        lambda data: data[:2] + bytes(b ^ 1 for b in data[2:500]) + data[500:],
    ],
    ids=["cut", "empty", "flipped"],
)
def test_damage_is_refused(tmp_path, pattern, spoil):
    gb.cluster(ring(40), checkpoint=tmp_path)
    (file,) = tmp_path.glob(pattern)
    file.write_bytes(spoil(file.read_bytes()))
    with pytest.raises(gb.InputError, match="damaged"):
        gb.cluster(ring(40), checkpoint=tmp_path)


def test_a_folder_with_other_files_is_left_alone(tmp_path, write):
    write("mine")
    with pytest.raises(gb.InputError, match="empty folder"):
        gb.cluster(ring(5), checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore:.*leaves apart")
def test_format_version_1_still_resumes(tmp_path, caplog):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-v1", tmp_path / "checkpoint")
    measure = gb.measures.DistortedAdditive(
        dict(zip("abcdefghijklmnopq", range(1, 18), strict=True)), "power:2"
    )
    graph = [*TRIANGLES, *((node, node, 0.0) for node in measure.nodes)]
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = gb.cluster(graph, measure, gamma=0.9, samples=8, checkpoint=folder)
    assert caplog.text.count("resumed") == 3
    assert "moving" not in caplog.text
    assert part.communities()[:2] == [{"a", "b", "c"}, {"d", "e", "f"}]


def test_a_fresh_volume_and_a_job_that_kept_nothing_leave_the_folder_free(tmp_path):
    (tmp_path / "lost+found").mkdir()
    with pytest.raises(gb.InputError, match="cannot read"):
        gb.cluster(tmp_path / "mistyped.csv", seed=1, checkpoint=tmp_path)
    assert_same_result(gb.cluster(ring(9), checkpoint=tmp_path), gb.cluster(ring(9)))


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space left.*result\.csv"):
        gb.cluster(ring(9)).save(tmp_path / "result.csv")


def test_a_sweep_resumes(tmp_path, caplog):
    grid = {"resolution": [0.5, 1, 2], "truth": np.arange(40) // 10}
    expected = gb.sweep(ring(40), **grid)
    assert gb.sweep(ring(40), **grid, checkpoint=tmp_path) == expected
    (tmp_path / "sweep-row2.npz").unlink()
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        assert gb.sweep(ring(40), **grid, checkpoint=tmp_path) == expected
    assert caplog.text.count("resumed") == 2
    with pytest.raises(gb.InputError, match="other inputs"):
        gb.sweep(2 * ring(40), **grid, checkpoint=tmp_path)
    with pytest.raises(gb.InputError, match="other options"):
        gb.sweep(ring(40), **grid | {"resolution": [1, 2]}, checkpoint=tmp_path)


FEATURES = np.arange(40)[:, None] // 10 * [4.0, -3.0] + np.arange(80).reshape(40, 2) % 7 / 7


@pytest.mark.parametrize("count", [None, 3])
def test_detect_resumes(tmp_path, caplog, count):
    detect = partial(gb.detect, ring(40), n_communities=count)
    expected = detect(features=FEATURES)
    detect(features=FEATURES, checkpoint=tmp_path)
    for file in sorted(tmp_path.glob("*.npz"))[::3]:
        file.unlink()
    kept = {file.name for file in tmp_path.glob("*.npz")}
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = detect(features=FEATURES, checkpoint=tmp_path, backend="numpy")
    assert set(re.findall(r"resumed (\S+)", caplog.text)) >= kept
    assert len(kept) >= 10
    assert_same_result(part, expected)
    with pytest.raises(gb.InputError, match="other inputs"):
        detect(features=FEATURES[::-1], checkpoint=tmp_path)


def stored_checkpoint(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / f"checkpoint-{name}", tmp_path / name)


def test_a_checkpoint_of_detect_from_09a3acc_gives_the_new_result(tmp_path, caplog):
    folder = stored_checkpoint("detect-09a3acc", tmp_path)
    with pytest.raises(gb.InputError, match="other inputs"):
        gb.detect(ring(40), features=FEATURES[::-1], checkpoint=folder)
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = gb.detect(ring(40), features=FEATURES, checkpoint=folder)
    assert "resumed detect-step" not in caplog.text
    assert_same_result(part, gb.detect(ring(40), features=FEATURES))


def test_checkpoints_of_cluster_and_sweep_from_09a3acc_resume(tmp_path, caplog):
    cluster = partial(gb.cluster, ring(40), method="leiden", restarts=2)
    sweep = partial(gb.sweep, ring(40), resolution=[0.5, 1, 2])
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = cluster(checkpoint=stored_checkpoint("cluster-09a3acc", tmp_path))
        rows = sweep(checkpoint=stored_checkpoint("sweep-09a3acc", tmp_path))
    assert caplog.text.count("resumed cluster") == 16
    assert caplog.text.count("resumed sweep") == 3
    assert_same_result(part, cluster())
    assert rows == sweep()


@pytest.mark.parametrize(
    ("method", "stored_quality"), [("louvain", 0.4376033113574536), ("leiden", 0.4507895489538805)]
)
def test_checkpoints_of_cluster_from_f1e8cd8_resume(tmp_path, caplog, method, stored_quality):
    graph = blocks(0.15, 0.02)
    folder = stored_checkpoint(f"{method}-f1e8cd8", tmp_path)
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = gb.cluster(graph, method=method, checkpoint=folder)
    assert "resumed cluster-level0" in caplog.text
    assert "resumed cluster-level1" in caplog.text
    assert part.quality == gb.modularity(graph, part) >= stored_quality


def test_checkpoints_of_detect_and_sweep_from_f1e8cd8_resume(tmp_path, caplog):
    detect = partial(gb.detect, ring(40), features=FEATURES)
    sweep = partial(gb.sweep, ring(40), resolution=[0.5, 1, 2])
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        part = detect(checkpoint=stored_checkpoint("detect-f1e8cd8", tmp_path))
        rows = sweep(checkpoint=stored_checkpoint("sweep-f1e8cd8", tmp_path))
    assert len(set(re.findall(r"resumed (detect\S+)", caplog.text))) == 12  # all but its polish
    assert caplog.text.count("resumed sweep") == 3
    assert_same_result(part, detect())
    assert rows == sweep()


def test_jobs_that_start_together_do_not_take_each_others_steps(tmp_path, monkeypatch):
    load = Stage.load

    def after_another_job(*arguments):
        monkeypatch.setattr(Stage, "load", load)
        gb.cluster(ring(40), resolution=4, checkpoint=tmp_path)
        return load(*arguments)

    monkeypatch.setattr(Stage, "load", after_another_job)
    with pytest.raises(gb.InputError, match="give each job a folder of its own"):
        gb.cluster(ring(40), checkpoint=tmp_path)


def test_a_checkpoint_of_cpm_knows_the_unit_of_the_weights(tmp_path):
    cluster = partial(gb.cluster, objective="cpm", resolution=0.3, checkpoint=tmp_path)
    assert_same_result(cluster(ring(40)), cluster(ring(40)))
    with pytest.raises(gb.InputError, match="other options or inputs"):
        cluster(8 * ring(40))


def test_a_sweep_judges_a_function_by_its_effect(tmp_path, caplog):
    def sweep(share, **more):
        grid = {"positive_op": ["mean", lambda a, b: (share * a + b) / (share + 1), "max"]}
        return gb.sweep(ring(40), [dense(40, 0.2, 0), dense(40, 0.2, 1)], **grid, **more)

    with quiet():
        first = sweep(0.1, checkpoint=tmp_path)
        with caplog.at_level(logging.INFO, "gpu_bipolar"):
            assert sweep(0.1, checkpoint=tmp_path) == first
        assert "moving" not in caplog.text
        assert sweep(5, checkpoint=tmp_path) == sweep(5) != first


@pytest.mark.parametrize("options", [{"resolution": "auto"}, {"n_communities": 4}])
def test_the_search_for_a_resolution_is_kept(tmp_path, caplog, options):
    first = gb.cluster(ring(40), **options, checkpoint=tmp_path)
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        again = gb.cluster(ring(40), **options, checkpoint=tmp_path)
    assert "trying" not in caplog.text
    assert_same_result(again, first)
    assert (again.notes, again.resolution) == (first.notes, first.resolution)
