"""Dask, on a real cluster of worker processes."""

import gc
import importlib
import itertools
import logging
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.events import COLUMNS, planted_rings
from benchmarks.graphs import planted, random_pairs, two_views
from cpu_fallback.numpy_kernels.chain import HostChain
from gpu_bipolar._cli.inputs import connected
from gpu_bipolar._common.tuning import tuned
from gpu_bipolar._communities.polish import Polisher, Steps
from gpu_bipolar._dask import backend as sharded
from gpu_bipolar._dask import ingest
from gpu_bipolar._dask.actors import ShardActors
from gpu_bipolar._dask.sweeps import ShardedSweeper
from gpu_bipolar._dask.tasks import gather
from gpu_bipolar._io.formats.parquet import ParquetFolder
from tests.conftest import ROOT
from tests.internals import exit_code
from tests.samples import assert_same_result, blocks, command, dense, ring, saved_columns, words

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.slow]


def table(layer, mixing):
    """Directed rows with fractional weights, repeats and loops, in no order."""
    upper = sparse.triu(planted(45_000, mixing=mixing, layer=layer)[0], format="coo")
    rng = np.random.default_rng(layer)
    frame = pd.DataFrame({"source": upper.row * 3, "target": upper.col * 3})
    extra = frame[:500]
    rows = [
        frame,
        extra,
        extra,
        extra.set_axis(["target", "source"], axis=1),
        extra[:9].assign(target=extra.source),
    ]
    frame = pd.concat(rows).sample(frac=1, random_state=0).reset_index(drop=True)
    return frame.assign(weight=rng.random(len(frame)))


GRAPH, FRIENDS, FOES = table(0, 0.3), table(1, 0.4), table(2, 1.0)
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
MEASURE = gb.measures.DistortedPairwise(dense(30, 0.2, 0), "power:3")


@pytest.fixture(scope="module")
def cluster():
    settings = LOOPBACK | {"silence_logs": logging.CRITICAL}
    with (
        # Or the cluster gives up a worker that a test has killed twice.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=1, threads_per_worker=1, **settings) as local,
        Client(local) as client,
    ):
        yield client


def wait_for(client, workers):
    """Wait until there are just so many workers.

    Dask's `wait_for_workers` replaces the cluster's own list of workers. If news that one has left
    arrives just after, the cluster fails to delete it, and raises that KeyError when it closes.
    """
    deadline = time.monotonic() + 120
    while len(client.nthreads()) != workers:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def scaled(client, workers):
    client.cluster.scale(workers)
    wait_for(client, workers)
    return client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph")
    for number in range(5):
        GRAPH[number::5].to_parquet(
            path / f"part{number}.parquet", index=False, row_group_size=5000
        )
    return path


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_any_number_of_workers_gives_one_machines_result(cluster, folder, workers):
    client = scaled(cluster, workers)
    part = gb.cluster(folder, dd.from_pandas(FRIENDS, 3), FOES, bipolar_op="mean", client=client)
    assert f"the edges were held in {workers} shards" in part.notes
    assert_same_result(part, gb.cluster(GRAPH, FRIENDS, FOES, bipolar_op="mean"))

    options = {"restarts": 5, "method": "leiden", "polish": True}
    assert_same_result(
        gb.cluster(ring(50), client=client, **options), gb.cluster(ring(50), **options)
    )
    there, here = (gb.associated_graph(MEASURE, samples=5000, client=c) for c in (client, None))
    assert (there.matrix != here.matrix).nnz == (there.stderr != here.stderr).nnz == 0
    there, here = (gb.shapley(MEASURE, tolerance=4e-4, client=c) for c in (client, None))
    assert np.array_equal(there.values, here.values)
    assert there.samples == here.samples > 1024


def test_pooled_shapley_values_on_the_workers(cluster, monkeypatch):
    client = scaled(cluster, 2)
    monkeypatch.delattr("gpu_bipolar._association.values.sample")  # no resort to permutations
    vote = gb.measures.DistortedAdditive(np.arange(1.0, 22), "threshold:0.6")
    there, here = (gb.shapley(vote, "sample", samples=128, client=c) for c in (client, None))
    assert there.backend == "dask"
    assert np.array_equal(there.values, here.values)
    assert np.array_equal(there.stderr, here.stderr)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (
            GRAPH.drop(columns="weight").drop_duplicates().query("source < target").astype(str),
            {"backend": "numpy"},
        ),
        (
            GRAPH.assign(weight=GRAPH.weight - 0.2),
            {"fixed": {0: "a", 3: "a", 6: "b"}, "backend": "cpu"},
        ),
        (GRAPH[:300], {"restarts": 2}),
    ],
    ids=["unweighted with text ids", "signed and pinned", "small"],
)
def test_other_graphs_in_shards(cluster, frame, options):
    part = gb.cluster(dd.from_pandas(frame, 4), client=scaled(cluster, 3), **options)
    assert_same_result(part, gb.cluster(frame, **options))


@pytest.fixture
def few_round_trips(tune):
    tune(small_bits=2)


def test_coarse_levels_may_stay_in_shards(cluster, folder, monkeypatch, few_round_trips):
    init = sharded.ShardedBackend.__init__
    monkeypatch.setattr(
        sharded.ShardedBackend,
        "__init__",
        lambda self, client, config, _, workers: init(self, client, config, 1500, workers),
    )
    monkeypatch.setattr("gpu_bipolar._dask.shuffle._SLAB_ENTRIES", 3000)
    options = {"resolution": 0.004, "objective": "cpm"}
    assert_same_result(
        gb.cluster(folder, client=scaled(cluster, 3), **options), gb.cluster(GRAPH, **options)
    )


@pytest.fixture
def in_small_shards(monkeypatch, tune, few_round_trips):
    """Spread a small graph, in several slabs, and take few round trips."""
    tune(one_shard_rows=100)
    monkeypatch.setattr("gpu_bipolar._dask.shuffle._SLAB_ENTRIES", 300)
    monkeypatch.setattr("gpu_bipolar._dask.actors._PIECE_BYTES", 4000)
    monkeypatch.setattr(Polisher.polish, "__defaults__", (Steps(3, 2),))
    return GRAPH[:1500].assign(source=lambda f: f.source % 900, target=lambda f: f.target % 900)


def test_a_worker_killed_in_each_phase(cluster, in_small_shards, monkeypatch, tmp_path):
    client, killed = scaled(cluster, 2), []

    def sabotage(owner, name, call=1):
        calls, original = itertools.count(1), getattr(owner, name)

        def sabotaged(*arguments, **more):
            if next(calls) == call:
                wait_for(client, 2)
                pids = client.run(os.getpid)
                killed.append(min(pids.values()))  # the one that has lived longest
                os.kill(killed[-1], signal.SIGKILL)
            return original(*arguments, **more)

        monkeypatch.setattr(owner, name, sabotaged)

    sabotage(ingest, "symmetry_rule")  # once the ids are known, and before the rows are placed
    for kernel in ("transpose", "quantise", "contract"):
        sabotage(sharded.ShardedBackend, kernel)
    sabotage(ShardedSweeper, "_sub_round", 6)
    sabotage(HostChain, "_survey", 2)
    in_small_shards.to_parquet(tmp_path / "a.parquet", index=False, row_group_size=400)
    part = gb.cluster(tmp_path, client=client, polish=True, backend="numpy")
    assert len(set(killed)) == 6
    assert_same_result(part, gb.cluster(tmp_path, polish=True))


def test_a_cluster_that_shrinks_mid_run(cluster, in_small_shards, monkeypatch):
    client, calls, perform = scaled(cluster, 3), itertools.count(), ShardActors.perform

    def shrinking(*arguments):
        if next(calls) == 2:
            scaled(client, 1)
        return perform(*arguments)

    monkeypatch.setattr(ShardActors, "perform", shrinking)
    part = gb.cluster(dd.from_pandas(in_small_shards, 2), client=client, max_size=20)
    assert len(client.nthreads()) == 1
    assert_same_result(part, gb.cluster(in_small_shards, max_size=20))


@pytest.mark.filterwarnings("ignore:.*stay below min_size")
@pytest.mark.parametrize("objective", ["directed", "bipartite"])
def test_directions_and_sizes_in_shards(cluster, in_small_shards, objective):
    rows = in_small_shards.assign(target=lambda f: f.target + (objective == "bipartite"))
    options = {"objective": objective, "min_size": 12, "max_size": 25}
    part = gb.cluster(dd.from_pandas(rows, 2), client=scaled(cluster, 2), **options)
    expected = gb.cluster(rows, **options)
    assert_same_result(part, expected)
    assert np.array_equal(part.sides, expected.sides)


def test_many_small_components_in_shards(cluster, in_small_shards):
    loops = pd.DataFrame({"source": range(1000, 6000), "target": range(1000, 6000), "weight": 0.1})
    rows = pd.concat([in_small_shards, loops], ignore_index=True)
    part = gb.cluster(dd.from_pandas(rows, 2), client=scaled(cluster, 2))
    assert_same_result(part, gb.cluster(rows))


def test_workers_keep_nothing_after_a_job(cluster, in_small_shards):
    def held(dask_worker):
        return len(dask_worker.data) + len(
            importlib.import_module("gpu_bipolar._dask.actors")._actors
        )

    client = scaled(cluster, 2)
    gb.cluster(dd.from_pandas(in_small_shards, 2), client=client)
    deadline = time.monotonic() + 30
    while any(client.run(held).values()) and time.monotonic() < deadline:
        gc.collect()  # earlier tests' tracebacks hold futures
    assert not any(client.run(held).values())


@pytest.mark.parametrize("weighted", [True, False])
def test_leiden_and_polish_in_shards(cluster, in_small_shards, weighted):
    rows, others = in_small_shards, [in_small_shards[::3]]
    if not weighted:
        rows, others = rows.drop(columns="weight").drop_duplicates().query("source < target"), []
    options = {"method": "leiden", "polish": True}
    part = gb.cluster(dd.from_pandas(rows, 2), others, client=scaled(cluster, 3), **options)
    assert "the edges were held in 3 shards" in part.notes
    assert_same_result(part, gb.cluster(rows, others, **options))


def test_sweeps(cluster):
    client, grid = scaled(cluster, 3), {"resolution": [0.5, 2]}
    assert gb.sweep(ring(40), client=client, **grid) == gb.sweep(ring(40), **grid)
    rows = GRAPH[:3000]
    assert gb.sweep(dd.from_pandas(rows, 2), client=client, **grid) == gb.sweep(rows, **grid)


def test_checkpoints_with_dask(cluster, folder, tmp_path, monkeypatch):
    client = scaled(cluster, 3)
    expected = gb.cluster(GRAPH, checkpoint=tmp_path / "levels")
    monkeypatch.setattr(ShardedSweeper, "run", None)
    assert_same_result(gb.cluster(folder, client=client, checkpoint=tmp_path / "levels"), expected)
    first = gb.cluster(ring(50), restarts=3, client=client, checkpoint=tmp_path / "runs")
    (tmp_path / "runs" / "cluster-run1.npz").unlink()
    assert_same_result(
        gb.cluster(ring(50), restarts=3, client=client, checkpoint=tmp_path / "runs"), first
    )


def test_refusals_and_warnings(cluster, folder):
    with pytest.raises(gb.InputError, match=r"measure.* shards"):
        gb.cluster(folder, MEASURE, client=cluster)
    with pytest.raises(gb.InputError, match="is negative"):
        gb.cluster(folder, dd.from_pandas(FOES.assign(weight=-1), 2), client=cluster)
    with pytest.raises(gb.InputError, match="`client`"):
        gb.cluster(dd.from_pandas(FOES, 2))
    with pytest.warns(gb.EvidenceWarning, match="gamma had no effect"):
        gb.cluster(ring(9), gamma=0.1, client=cluster)


def test_the_command_line(cluster, folder):
    done = command("cluster", folder, "--weight", "none", "--scheduler", cluster.scheduler.address)
    assert "backend dask" in done.stderr
    assert done.stdout == command("cluster", folder, "--weight", "none").stdout


def test_shards_on_workers_with_gpus(pretend):
    # Workers that are threads of this process share its GPUs. Each thread has its own current one.
    settings = LOOPBACK | {"processes": False, "protocol": "tcp"}
    with (
        tuned(one_shard_rows=100),
        LocalCluster(n_workers=2, threads_per_worker=3, **settings) as local,
        Client(local, set_as_default=False) as client,
    ):
        rows = GRAPH[:600].assign(source=lambda f: f.source % 150, target=lambda f: f.target % 150)
        part = gb.cluster(dd.from_pandas(rows, 2), client=client, backend="cuda", device=1)
    assert "the edges were held in 2 shards" in part.notes
    assert pretend.devices_used == 0b10
    assert_same_result(part, gb.cluster(rows, backend="numpy"))


def test_a_chosen_resolution_in_tasks_and_in_shards(cluster):
    client, rows = (
        scaled(cluster, 2),
        GRAPH[:300].assign(source=lambda f: f.source % 60, target=lambda f: f.target % 60),
    )
    for options in ({"resolution": "auto", "restarts": 2}, {"n_communities": 3}):
        assert_same_result(gb.cluster(rows, client=client, **options), gb.cluster(rows, **options))
    options = {"positive": rows[::-2], "candidates": "all", "n_communities": 1}
    sharded_rows = dd.from_pandas(rows, 2)
    assert_same_result(
        gb.cluster(sharded_rows, client=client, **options), gb.cluster(rows, **options)
    )


def test_starts_in_pieces_and_faint_edges_in_shards(cluster, tune):
    tune(one_shard_rows=1)
    rows = [(a + n, b + n, 1.0) for n in (0, 3, 6) for a, b in ((0, 1), (1, 2), (0, 2))]
    frame = pd.DataFrame(
        [*rows, (9, 0, 1e-60), (9, 8, 1e-50)], columns=["source", "target", "weight"]
    )
    start = dict.fromkeys(range(9), "all")
    part = gb.cluster(dd.from_pandas(frame, 2), initial=start, client=scaled(cluster, 2))
    assert part.communities() == [{6, 7, 8, 9}, {0, 1, 2}, {3, 4, 5}]
    assert_same_result(part, gb.cluster(frame, initial=start))


def test_a_folder_partitioned_by_sign_keeps_its_signs(cluster, tmp_path, monkeypatch):
    frame = GRAPH[:2000].assign(sign=np.where(np.arange(2000) % 4, 1, -1))
    frame.to_parquet(tmp_path / "edges", partition_cols=["sign"], index=False)
    monkeypatch.chdir(tmp_path)  # which is not the workers' folder
    part = gb.cluster("edges", client=cluster)
    assert part.objective == "signed"
    assert_same_result(part, gb.cluster(frame))
    assert_same_result(part, gb.cluster("edges"))


@pytest.mark.parametrize("lacking", [0, 1])
def test_a_part_without_weights_is_refused_alike(cluster, tmp_path, lacking):
    for number in range(2):
        part = GRAPH[:50].drop(columns=["weight"] * (number == lacking))
        part.to_parquet(tmp_path / f"{number}.parquet", index=False, row_group_size=20)
    for client in (None, cluster):
        with pytest.raises(gb.InputError, match=rf"{lacking}\.parquet, row \d+: column weight"):
            gb.cluster(tmp_path, client=client)


def test_a_bad_row_is_named_by_its_file(cluster, tmp_path):
    frame = GRAPH[:50].assign(weight=np.where(np.arange(50) == 44, np.inf, 1))
    frame.to_parquet(tmp_path / "a.parquet", index=False, row_group_size=20)
    for client in (None, cluster):
        with pytest.raises(gb.InputError, match=r"a\.parquet, row 45:"):
            gb.cluster(tmp_path, client=client)


def test_a_read_is_retried_but_a_changed_file_refused(tmp_path, monkeypatch):
    GRAPH[:50].to_parquet(tmp_path / "a.parquet", index=False)
    folder, read_once = ParquetFolder.open("edges", tmp_path), ParquetFolder._read_once
    faults = [OSError("the connection was reset")]

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        return read_once(*arguments)

    monkeypatch.setattr(ParquetFolder, "_read_once", flaky)
    assert folder.read(folder.parts).length == 50
    GRAPH[50:101].to_parquet(tmp_path / "a.parquet", index=False)
    with pytest.raises(gb.InputError, match=r"a\.parquet has changed"):
        folder.read(folder.parts)


def test_workers_of_another_release_are_refused(cluster, monkeypatch):
    monkeypatch.setattr("gpu_bipolar._dask.tasks.__version__", "0.0.0")
    with pytest.raises(gb.BackendError, match="same release"):
        gb.cluster(ring(9), client=cluster)


def test_a_workers_fall_back_to_the_cpu_is_reported(cluster):
    notes = gb.cluster(dd.from_pandas(GRAPH[:99], 2), client=cluster, device=4000).notes
    assert any("workers: using the CPU" in note for note in notes)


def test_a_worker_that_stays_paused_ends_the_job(monkeypatch):
    monkeypatch.setattr("gpu_bipolar._dask.tasks._WATCH_SECONDS", 0.1)
    settings = LOOPBACK | {"processes": False, "protocol": "tcp", "memory_limit": 0}
    with LocalCluster(n_workers=1, **settings) as local, Client(local, set_as_default=False) as own:
        own.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        with pytest.raises(MemoryError, match="paused"):
            gb.cluster(dd.from_pandas(GRAPH[:99], 2), client=own)


def test_a_free_worker_does_the_job_of_a_paused_one(monkeypatch, tune):
    monkeypatch.setattr("gpu_bipolar._dask.tasks._WATCH_SECONDS", 0.001)
    tune(one_shard_rows=0)
    settings = LOOPBACK | {"processes": False, "protocol": "tcp", "memory_limit": 0}
    with LocalCluster(n_workers=2, **settings) as local, Client(local, set_as_default=False) as own:
        paused = sorted(own.nthreads())[:1]
        own.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused), workers=paused)
        while len(local.scheduler.running) > 1:
            time.sleep(0.01)
        in_shards = gb.cluster(dd.from_pandas(GRAPH[:99], 2), client=own)
        assert_same_result(in_shards, gb.cluster(GRAPH[:99]))
        in_tasks = gb.cluster(ring(30), restarts=3, client=own)
        assert_same_result(in_tasks, gb.cluster(ring(30), restarts=3))


def test_a_cluster_is_not_taken_for_a_client(cluster):
    with pytest.raises(gb.InputError, match=r"Client\(cluster\)"):
        gb.cluster(ring(9), client=cluster.cluster)


def test_an_adaptive_cluster_starts_a_worker():
    settings = LOOPBACK | {"processes": False, "protocol": "tcp"}
    with LocalCluster(n_workers=0, **settings) as local, Client(local, set_as_default=False) as own:
        local.adapt(minimum=0, maximum=1, interval="100ms")
        assert_same_result(gb.cluster(ring(9), client=own), gb.cluster(ring(9)))


def test_a_lost_scheduler_is_a_backend_error(tmp_path):
    card = tmp_path / "scheduler.json"
    line = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--scheduler-file", card]
    line += ["--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as scheduler:
        try:
            while scheduler.poll() is None and not (card.exists() and "}" in card.read_text()):
                time.sleep(0.1)
            with (
                dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
                pytest.raises(gb.BackendError, match="lost"),
                connected(re.search(r"tcp://127\.0\.0\.1:\d+", card.read_text())[0]) as client,
            ):
                waiting = client.submit(int)
                scheduler.kill()
                gather(client, [waiting])
        finally:
            scheduler.kill()


def test_a_job_that_cannot_fit_is_refused_before_it_is_read(cluster, folder, monkeypatch):
    monkeypatch.setattr("gpu_bipolar._dask.ingest.least_memory", lambda _: 100_000)
    monkeypatch.setattr("gpu_bipolar._dask.ingest._pieces", None)
    with pytest.raises(MemoryError, match=rf"{len(GRAPH):,} rows on .* use more workers"):
        gb.cluster(folder, client=cluster)


def as_frame(matrix, partitions=2):
    upper = sparse.triu(matrix, format="coo")
    frame = pd.DataFrame({"source": upper.row, "target": upper.col, "weight": upper.data})
    return frame, dd.from_pandas(frame, partitions)


def test_layers_are_intersected_in_shards(cluster, tune):
    tune(one_shard_rows=0, quick_scan_work=0)
    _, *views = two_views(360)
    graph, other = (as_frame(gb.cluster(gb.similarity(view)).matrix()[0]) for view in views)
    part = gb.detect(graph[1], other[1], client=scaled(cluster, 2))
    assert "intersections" in part.notes[-1]
    assert_same_result(part, gb.detect(graph[0], other[0]))


def test_tight_groups_are_separated_in_shards(cluster, tune):
    tune(one_shard_rows=0, quick_scan_work=0)
    sources = gb.projection(planted_rings(800, public=0).events, "account", COLUMNS)
    matrices = (gb.cluster(sources[name]).matrix()[0] for name in reversed(COLUMNS))
    here, there = zip(*map(as_frame, matrices), strict=True)
    part = gb.detect(there[0], list(there[1:]), client=scaled(cluster, 2))
    assert "(2 in all)" in part.notes[-1]
    assert_same_result(part, gb.detect(here[0], list(here[1:])))


def test_a_period_in_shards(cluster, tmp_path):
    edges = pd.DataFrame({"source": range(0, 40, 2), "target": range(1, 40, 2), "day": range(20)})
    (tmp_path / "edges").mkdir()
    edges.to_parquet(tmp_path / "edges" / "all.parquet", row_group_size=3)
    address = scaled(cluster, 2).scheduler.address
    period = "--time", "day", "--since", 4, "--until", 11
    output = tmp_path / "out.json"
    assert (
        exit_code("cluster", tmp_path / "edges", *period, "--scheduler", address, "-o", output) == 0
    )
    assert gb.load(output).nodes.tolist() == list(range(8, 22))


def test_detect_in_shards_gives_one_machines_result(cluster, tune):
    """The job thins, drops loops, sets a source aside, splits, merges and holds pairs out."""
    tune(one_shard_rows=0, quick_scan_work=0, doubtful_saving=np.inf, enough_held_out=0)
    rng = np.random.default_rng(0)
    series = rng.normal(size=(4, 40))[np.arange(120) % 4] + 1.5 * rng.normal(size=(120, 40))
    here, there = as_frame(sparse.csr_array(np.corrcoef(series) + 1))
    noise = as_frame(random_pairs(120, 500))[0]
    client = scaled(cluster, 2)
    with pytest.warns(gb.EvidenceWarning, match="set aside"):
        part = gb.detect(there, negative=noise, n_communities=3, client=client)
    with pytest.warns(gb.EvidenceWarning, match="set aside"):
        expected = gb.detect(here, negative=noise, n_communities=3)
    assert "the edges were held in 2 shards" in part.notes
    assert any("thinned" in note for note in part.notes)
    assert_same_result(part, expected)
    with pytest.raises(gb.InputError, match="features cannot be used on a graph in shards"):
        gb.detect(there, features=series, client=client)


def test_detect_as_one_task_keeps_its_warnings_and_its_checkpoint(cluster, tmp_path, caplog):
    detect = partial(gb.detect, blocks(0.2, 0.03), random_pairs(240, 900), features=words())
    parts = []
    for more in [{}, *[{"client": cluster, "checkpoint": tmp_path}] * 2]:
        with (
            pytest.warns(gb.EvidenceWarning, match="set aside"),
            caplog.at_level(logging.INFO, "gpu_bipolar"),
        ):
            parts.append(detect(**more))
    assert caplog.text.count("resumed detect-task") == 1
    for part in parts[1:]:
        assert_same_result(part, parts[0])
        assert part.warnings == parts[0].warnings
        assert (part.matrix()[0] != parts[0].matrix()[0]).nnz == 0


def test_detect_takes_a_scheduler_on_the_command_line(cluster):
    graph = ROOT / "examples" / "office" / "graph.csv"
    there = command("detect", graph, "--scheduler", cluster.scheduler.address)
    assert there.stdout == command("detect", graph).stdout


@pytest.mark.filterwarnings("ignore::gpu_bipolar.EvidenceWarning")
@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
def test_pairs_and_updates_in_shards_and_in_tasks(cluster, tune, find):
    tune(one_shard_rows=100, screened_nodes=10, quick_scan_work=0)
    client = scaled(cluster, 2)
    ends = np.array(sparse.triu(blocks(0.5, 0.02, truth=np.arange(60) % 3)).nonzero()).T
    rows = pd.DataFrame(ends, columns=["source", "target"])
    rules = {"must_link": [(0, 1)], "cannot_link": [(2, 5), (3, 6)]}
    fewer_rows = rows[rows.index % 25 > 0]
    earlier = find(dd.from_pandas(fewer_rows, 2), client=client, **rules)
    on_one_machine = find(fewer_rows, **rules)
    assert_same_result(earlier, on_one_machine)
    assert saved_columns(earlier) == saved_columns(on_one_machine)
    later = find(dd.from_pandas(rows, 2), client=client, update=earlier, **rules)
    assert "the edges were held in 2 shards" in later.notes
    assert_same_result(later, find(rows, update=earlier, **rules))
    counted = rules | {"n_communities": 2}
    assert_same_result(
        find(dd.from_pandas(rows, 2), client=client, **counted), find(rows, **counted)
    )
    if find is gb.cluster:
        assert_same_result(later, find(rows, update=earlier, client=client, **rules))
