"""The compiled library as a guest in the user's process: building, loading, and failing well."""

import os
import shutil
import sys

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted
from cpu_fallback.cpp_kernels import library
from cpu_fallback.cpp_kernels.backend import CppBackend
from gpu_bipolar._backends.self_check import agrees
from gpu_bipolar._pipeline.parity import CASES
from tests.conftest import ROOT
from tests.samples import TRIANGLES, assert_same_result, command, python

GRAPH = planted(80_000)[0]
PREAMBLE = """
import os, signal, threading, time
import numpy as np, gpu_bipolar as gb
from benchmarks.graphs import planted
from cpu_fallback.cpp_kernels.backend import CppBackend
graph = planted(200_000)[0]
def labels(**more):
    return gb.cluster(graph, backend="cpu", threads=4, **more).labels.tolist()
expected = labels()
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork or /proc")


@pytest.mark.parametrize("case", CASES)
def test_the_library_for_any_processor_gives_numpys_bits(case, monkeypatch):
    monkeypatch.setattr(library, "best_library", lambda: library.open_library("baseline"))
    assert agrees(CASES[case], CppBackend(2))


def test_numba_is_another_name_for_cpu(write):
    assert gb.cluster(TRIANGLES).backend == gb.cluster(TRIANGLES, backend="numba").backend == "cpu"
    with pytest.raises(gb.InputError, match="device is for a GPU"):
        gb.cluster(TRIANGLES, backend="numba", device=0)
    write("a,b\nb,c\n")
    job = write('version = 1\ngraph = "edges.csv"\nbackend = "numba"\n', "job.toml")
    assert "backend cpu" in command("run", job).stderr


@pytest.fixture
def tree(tmp_path):
    for package in ("cpu_fallback", "gpu_bipolar"):
        shutil.copytree(ROOT / package, tmp_path / package)
    return tmp_path


def delete_libraries(kernels):
    for file in kernels.glob("kernels-*"):
        file.unlink()


def change_a_source(kernels):
    with (kernels / "src" / "rules.h").open("a") as source:
        source.write("\n")


def damage_libraries(kernels):
    for file in kernels.glob("kernels-*"):
        file.write_text("no library")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (delete_libraries, "are not built; run `python -m cpu_fallback.cpp_kernels.build`"),
        (change_a_source, "are not built"),
        (damage_libraries, "cannot be loaded"),
    ],
)
def test_a_tree_without_its_kernels_runs_on_numpy_and_says_so(tree, write, spoil, cause):
    spoil(tree / "cpu_fallback" / "cpp_kernels")
    edges = write("a,b\nb,c\n")
    done = command("cluster", edges, cwd=tree)
    assert done.stdout == "node,community\na,0\nb,0\nc,0\n"
    assert f"using NumPy, which is slower, because the C++ kernels {cause}" in done.stderr
    refused = command("cluster", edges, "--backend", "cpu", cwd=tree, check=False)
    assert refused.returncode
    assert cause in refused.stderr


@pytest.mark.slow
def test_a_compiler_that_is_named_must_work(tree):
    environment = os.environ | {"CXX": "no-such-compiler"}
    done = python("-m", "cpu_fallback.cpp_kernels.build", cwd=tree, env=environment, check=False)
    assert done.returncode
    assert "not built: no-such-compiler cannot be run" in done.stderr


def test_a_kernel_refuses_other_arguments():
    call = CppBackend(1).kernels.call
    labels = np.arange(4, dtype=np.int32)
    assert call("count_communities", labels) == 4
    for wrong in ([], [labels, 1], [labels.astype(np.int64)], [labels[::2]], [1.0]):
        with pytest.raises(TypeError, match="kernel"):
            call("count_communities", *wrong)


@pytest.mark.parametrize("layout", ["strided", "unaligned", "read-only", "big-endian"])
def test_a_users_arrays_may_have_any_layout(layout):
    def laid_out(array):
        if layout == "strided":
            return np.repeat(array, 2)[::2]
        if layout == "big-endian":
            return array.astype(array.dtype.newbyteorder(">"))
        shift = int(layout == "unaligned")
        return np.frombuffer(bytes(shift) + array.tobytes(), array.dtype, offset=shift)

    graph = GRAPH.copy()
    graph.data = laid_out(graph.data)
    graph.indices = laid_out(graph.indices)
    assert_same_result(gb.cluster(graph, backend="cpu"), gb.cluster(GRAPH, backend="cpu"))


def damaged(field, place, value):
    graph = sparse.csr_array(GRAPH, copy=True)
    array = getattr(graph, field).astype(np.int32 if value < 2**31 else np.int64)
    array[place] = value
    setattr(graph, field, array)
    return graph


def truncated(field):
    graph = sparse.csr_array(GRAPH, copy=True)
    setattr(graph, field, getattr(graph, field)[:-3])
    return graph


DAMAGED = {
    "negative index": damaged("indices", 5, -1),
    "large index": damaged("indices", -1, 2**30),
    "index that 32 bits would wrap": damaged("indices", 0, 2**32 + int(GRAPH.indices[0])),
    "falling offsets": damaged("indptr", 7, 0),
    "offsets past the data": damaged("indptr", -1, 2**40),
    "few offsets": truncated("indptr"),
    "few values": truncated("data"),
}


@pytest.mark.parametrize("damage", DAMAGED)
@pytest.mark.parametrize(
    "use",
    [
        gb.cluster,
        gb.detect,
        lambda matrix: gb.cluster(matrix, objective="directed"),
        lambda matrix: gb.cluster(GRAPH, matrix),
        lambda matrix: gb.cluster(GRAPH, negative=matrix, objective="signed"),
        lambda matrix: gb.cluster(GRAPH, must_link=matrix),
        lambda matrix: gb.cluster(matrix, update=gb.cluster(GRAPH)),
        lambda matrix: gb.modularity(matrix, np.zeros(GRAPH.shape[0], int)),
        lambda matrix: gb.read(matrix, format="two-mode"),
        lambda matrix: gb.detect(GRAPH, features=matrix),
        lambda matrix: gb.similarity(matrix),
        lambda matrix: gb.measures.Pairwise(matrix),
        lambda matrix: gb.measures.Memberships(matrix),
        lambda matrix: gb.measures.FacilityLocation(matrix),
        lambda matrix: gb.measures.Coverage(matrix),
        lambda matrix: gb.cluster(GRAPH, cannot_link=gb.read(matrix)),
    ],
)
def test_a_damaged_matrix_is_refused(use, damage):
    with pytest.raises(gb.InputError, match="damaged"):
        use(DAMAGED[damage])


def run(script):
    return python("-c", PREAMBLE + script, cwd=ROOT, timeout=120).stdout


@on_linux
@pytest.mark.slow
def test_a_fork_after_use_works_and_no_thread_outlives_a_job():
    script = """
threads = len(os.listdir("/proc/self/task"))
labels()
assert len(os.listdir("/proc/self/task")) <= threads
backend, nodes = CppBackend(4), np.arange(1 << 20, dtype=np.int32)
backend.compose(nodes, nodes)
if not (child := os.fork()):
    is_right = labels() == expected and (backend.compose(nodes, nodes) == nodes).all()
    backend.close()
    os._exit(not is_right)
print(os.waitpid(child, 0)[1], labels() == expected)
"""
    assert run(script) == "0 True\n"


@pytest.mark.slow
def test_ctrl_c_stops_a_run_and_the_next_one_works():
    script = """
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
try:
    labels(restarts=100_000)
except KeyboardInterrupt:
    print(labels() == expected)
"""
    assert run(script) == "True\n"


@on_linux
@pytest.mark.slow
def test_exhausted_memory_is_a_memory_error():
    script = """
import resource
from benchmarks.harness import memory_status
def with_room(room, job):
    resource.setrlimit(resource.RLIMIT_AS, (memory_status("VmSize") + room, -1))
    try:
        return job()
    except MemoryError as error:
        return str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
print(with_room(1 << 26, lambda: CppBackend(4).renumber(np.zeros(1, np.int32), 1 << 30)))
for room in range(0, 1 << 25, 1 << 20):
    found = with_room(room, labels)
    assert isinstance(found, str) or found == expected
print(labels() == expected)
"""
    assert run(script) == "there is no memory for the kernel renumber\nTrue\n"
