"""The whole job with sources, beside plain Louvain on the sum of the layers that M holds."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, race, row
from benchmarks.speed import warm_up

_NODES = 1_000_000


def layers_in_memory() -> list[Any]:
    """Draw a graph, two positive sources and two negative ones, each of 2 M edges."""
    mixings = 0.3, 0.3, 0.3, 1.0, 1.0
    return [
        graphs.planted(2_110_000, layer=layer, mixing=mixing)[0]
        for layer, mixing in enumerate(mixings)
    ]


def in_memory() -> None:
    warm_up()
    graph, *sources = layers_in_memory()
    positive, negative = sources[:2], sources[2:]
    # With ψ = min, a pair that has only negative evidence is not in M.
    settings: dict[str, tuple[dict[str, Any], list[Any]]] = {
        "ψ = min": ({}, positive),
        "ψ = mean": ({"bipolar_op": "mean"}, positive + negative),
        "signed": ({"objective": "signed"}, positive + negative),
    }
    header("setting", "pairs of M", "seconds", "plain Louvain", "ratio")
    for name, (options, held) in settings.items():
        summed = sum(held, graph)
        whole = peers.ours(graph, positive=positive, negative=negative, **options)
        ours, plain = race({"whole": whole, "plain": peers.ours(summed)}, 9)[0].values()
        row(name, f"{summed.nnz // 2:,}", f"{ours:.3f}", f"{plain:.3f}", f"{ours / plain:.2f}")


def _write(layer: Any, ids: pa.Array, path: Path) -> None:
    """List each pair once, in a random order and direction, with a weight."""
    rng = np.random.default_rng(layer.nnz)
    upper = sparse.triu(layer).tocoo()
    order = rng.permutation(upper.nnz)
    ends = np.array([upper.row[order], upper.col[order]])
    is_flipped = rng.random(upper.nnz) < 0.5
    sources, targets = np.where(is_flipped, ends[::-1], ends)
    columns = {"source": ids.take(sources), "target": ids.take(targets)}
    table = pa.table(columns | {"weight": upper.data[order]})
    if path.suffix == ".parquet":
        parquet.write_table(table, path)
    else:
        csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


def _cluster_files(paths: list[Path], seed: int = 0) -> Any:
    return gb.cluster(paths[0], paths[1:], seed=seed, backend="cpu").labels


def _peak_bytes(paths: list[Path]) -> int:
    warnings.simplefilter("ignore", gb.EvidenceWarning)
    warm_up()
    before = harness.reset_peak_memory()
    _cluster_files(paths)
    return harness.memory_status("VmHWM") - before


def from_files() -> None:
    """A graph and two positive sources, on a million nodes with random 64-bit ids."""
    warm_up()
    graph = graphs.planted(10 * _NODES)[0]
    sources = [graphs.planted(10 * _NODES, layer=layer)[0] for layer in (1, 2)]
    layers = [graph, *(graphs.sampled(source, 0.7) for source in sources)]
    for number, layer in enumerate(layers):
        layers[number] = graphs.weighted(layer, number)
        layers[number].data = np.ceil(1000 * layers[number].data) / 1000
    summed = sum(layers[1:], layers[0])
    numbers = pa.array(np.random.default_rng(0).integers(2**62, size=_NODES))
    words = pc.binary_join_element_wise("user", pa.array(np.arange(_NODES)).cast("string"), "")
    kinds = [("parquet", "64-bit", numbers), ("csv", "64-bit", numbers)]
    kinds += [("parquet", "text", words), ("csv", "text", words)]
    header("files", "ids", "rows", "seconds", "plain Louvain", "ratio", "peak, MB")
    for ending, kind, ids in kinds:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"layer{number}.{ending}") for number in range(len(layers))]
            for layer, path in zip(layers, paths, strict=True):
                _write(layer, ids, path)
            contenders: dict[str, peers.Contender] = {
                "whole": partial(_cluster_files, paths),
                "plain": peers.ours(summed),
            }
            ours, plain = race(contenders, 3)[0].values()
            peak = harness.in_fresh_process(_peak_bytes, paths)
        rows = sum(layer.nnz for layer in layers) // 2
        times = f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.2f}"
        row(ending, kind, f"{rows:,}", *times, f"{peak / 1e6:,.0f}")


if __name__ == "__main__":
    harness.run_sections(__doc__, {"memory": in_memory, "files": from_files})
