"""Memory and traffic of a graph in shards, on 1 to 8 local Dask workers."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import header, row
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.loading import load_layers


def _write(folder: str, row_groups: int, edges: int = 21_100_000) -> tuple[int, int, float]:
    graph = graphs.planted(edges)[0]
    upper = sparse.triu(graph, format="coo")
    rng = np.random.default_rng(0)
    for number, rows in enumerate(np.array_split(rng.permutation(upper.nnz), 16)):
        table = pa.table(
            {"source": upper.row[rows], "target": upper.col[rows], "weight": rng.random(len(rows))}
        )
        parquet.write_table(
            table,
            Path(folder) / f"part{number}.parquet",
            row_group_size=-(-len(rows) * 16 // row_groups),
        )
    return upper.nnz, graph.shape[0], gb.cluster(folder).quality


def _warm_up() -> int:
    small = graphs.weighted(graphs.grid(9))
    gb.cluster(sparse.triu(small), backend="cpu")
    gb.read([(1, 2)])
    return harness.reset_peak_memory()


def _passed_on(dask_worker: Any) -> int:
    return int(dask_worker.transfer_outgoing_bytes_total)


def _loopback_bytes() -> int:
    import psutil

    return int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)


@contextmanager
def _workers(count: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    settings: dict[str, object] = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": 0,
    }
    settings |= {"scheduler_kwargs": {"dashboard": False}, "threads_per_worker": 1}
    with LocalCluster(n_workers=count, **settings) as local, Client(local) as client:
        yield client


def _run(folder: str, workers: int) -> tuple[float, float, list[int], int, int, int]:
    with _workers(workers) as client:
        # A small job first, so that the libraries that any job loads do not count.
        with tempfile.TemporaryDirectory() as small:
            _write(small, 16, 50_000)
            gb.cluster(small, client=client, backend="cpu")
        idle = client.run(_warm_up)
        at_rest = _warm_up()
        sent = _loopback_bytes()
        start = time.perf_counter()
        quality = gb.cluster(folder, client=client, backend="cpu").quality
        seconds = time.perf_counter() - start
        sent = _loopback_bytes() - sent
        peaks = [
            peak - idle[name] for name, peak in client.run(harness.memory_status, "VmHWM").items()
        ]
        between = sum(client.run(_passed_on).values())
        return quality, seconds, peaks, harness.memory_status("VmHWM") - at_rest, between, sent


def shares() -> None:
    with tempfile.TemporaryDirectory() as folder:
        edges, nodes, expected = harness.in_fresh_process(_write, folder, 16)
        print(f"{edges:,} weighted edges, {nodes:,} nodes; MB above an idle process\n")
        header("workers", "each worker's peak", "60 bytes an edge of a share and a node",
               "client and scheduler", "sent by workers", "all traffic", "seconds",
               "same quality as one machine")  # fmt: skip
        for workers in (1, 2, 4, 8):
            quality, seconds, peaks, *amounts = harness.in_fresh_process(_run, folder, workers)
            each = f"{min(peaks) / 1e6:.0f} to {max(peaks) / 1e6:.0f}"
            sizes = (f"{size / 1e6:.0f}" for size in (60 * (edges / workers + nodes), *amounts))
            row(workers, each, *sizes, f"{seconds:.0f}", quality == expected)


def _shard(call: Call, _: int) -> None:
    load_layers(call)


def ingest() -> None:
    header("row groups", "seconds to shard on 2 workers")
    with _workers(2) as client:
        client.run(_warm_up)
        for row_groups in (16, 1600):
            with tempfile.TemporaryDirectory() as folder:
                harness.in_fresh_process(_write, folder, row_groups)
                call = Call.of({"graph": folder, "client": client})
                seconds, _ = harness.race({"": partial(_shard, call)}, 3)
                row(row_groups, f"{seconds['']:.1f}")


if __name__ == "__main__":
    harness.run_sections(__doc__, {"shares": shares, "ingest": ingest})
