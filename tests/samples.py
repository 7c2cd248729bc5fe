"""Small inputs that several test files share."""

import json
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import sparse

import gpu_bipolar as gb

EXAMPLE_GRAPH = [(1, 2), (1, 4), (2, 3), (3, 4), (4, 6), (5, 6), (5, 8), (6, 7), (7, 8)]
EXAMPLE_POSITIVE = [[(1, 2), (3, 4), (5, 6)], [(7, 8)]]
EXAMPLE_NEGATIVE = [[(1, 4), (6, 8)], [(1, 3), (2, 4), (5, 7), (6, 7)]]
TRIANGLES = [
    ("a", "b", 1.5),
    ("b", "c", 2),
    ("a", "c", 1),
    ("c", "d", 0.25),
    ("d", "e", 3),
    ("e", "f", 1),
    ("d", "f", 2),
]


@contextmanager
def quiet():
    """Collect the texts of the package's warnings. Other warnings stay errors."""
    messages = []

    def collect(message, category, *_):
        if category is gb.EvidenceWarning:
            messages.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", gb.EvidenceWarning)
        warnings.showwarning = collect
        yield messages


def dense(size, density, seed, *, signed=False, loops=False):
    rng = np.random.default_rng(seed)
    weights = rng.random((size, size)) - 0.3 * signed
    upper = np.triu(weights * (rng.random((size, size)) < density), 0 if loops else 1)
    return upper + np.triu(upper, 1).T


def ring(size):
    nodes = np.arange(size)
    half = sparse.csr_array((np.ones(size), (nodes, (nodes + 1) % size)))
    return half + half.T


def archipelago(isolated):
    """Rings that become one node at different levels, among isolated nodes, in no order."""
    rings = [ring(size) for size in [3] * 400 + [4] * 60 + [12] * 9 + [90]]
    graph = sparse.block_diag([*rings, sparse.csr_array((isolated, isolated))], format="csr")
    order = np.random.default_rng(0).permutation(graph.shape[0])
    return graph[order][:, order]


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def whole(matrix_and_background):
    return matrix_and_background[0].toarray() + matrix_and_background[1]


def assert_same_result(first, second):
    assert first.nodes.tolist() == second.nodes.tolist()
    assert [level.tolist() for level in first.levels] == [level.tolist() for level in second.levels]
    assert first.quality == second.quality
    assert first.strengths == second.strengths
    assert np.array_equal(first.confidence, second.confidence)
    assert first.evidence == second.evidence
    assert np.array_equal(first.scales, second.scales)
    assert np.array_equal(first.stability, second.stability)


def saved_columns(part):
    with tempfile.TemporaryDirectory() as folder:
        part.save(path := Path(folder, "result.json"))
        return json.loads(path.read_text())["columns"]


def python(*arguments, check=True, **more):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False, **more
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def command(*arguments, **more):
    return python("-m", "gpu_bipolar", *arguments, **more)


TRUTH = np.arange(240) % 6


def blocks(inside, across, seed=0, truth=TRUTH):
    rates = np.where(truth[:, None] == truth, inside, across)
    upper = np.triu(np.random.default_rng(seed).random(rates.shape) < rates, 1)
    return sparse.csr_array(upper + upper.T, dtype=float)


def nested_groups(seed=0, inside=0.95):
    """Return a graph with 4 groups of 4 groups of 10 nodes, and the upper and lower groups."""
    upper, lower = np.arange(160) // 40, np.arange(160) // 10
    rates = np.where(lower[:, None] == lower, inside, np.where(upper[:, None] == upper, 0.3, 0.005))
    edges = np.triu(np.random.default_rng(seed).random(rates.shape) < rates, 1)
    return 1.0 * (edges + edges.T), upper, lower


def words(seed=0):
    rates = np.where(np.arange(120) % 6 == TRUTH[:, None], 0.3, 0.03)
    return sparse.csr_array(np.random.default_rng(seed).poisson(rates))


# Thirty nodes in three groups of ten.
THIRDS = np.arange(30) // 10
THIRDS_GRAPH = [(a, b) for a in range(30) for b in range(a) if a // 10 == b // 10 and (a + b) % 5]
THIRDS_GRAPH += [(10, 9), (20, 19), (29, 0)]
HANDLES = np.array([f"user{number}" for number in range(30)], object)


def lines(*rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)
