"""Random mixes of options against the dense formulas, and against the manual's promises.

``python -m tests.pipeline.test_differential 20000`` runs that many jobs.
"""

import sys

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import gpu_bipolar as gb
from tests import reference
from tests.samples import quiet

WEIGHTS = ["equal", "fractional", "tiny", "signed", "loops", "none"]


def draw_pairs(rng, size, density):
    """Draw a symmetric pattern with several components and some isolated nodes."""
    components = rng.integers(rng.integers(1, 4), size=size)
    is_tied = rng.random(size) < 0.9
    allowed = np.equal.outer(components, components) & np.outer(is_tied, is_tied)
    return np.triu(allowed & (rng.random((size, size)) < density), 1)


def draw_graph(rng, size, kind):
    upper = draw_pairs(rng, size, rng.uniform(0.15, 0.6)) * float(kind != "none")
    if kind in ("fractional", "tiny", "signed", "loops"):
        upper *= rng.uniform(-0.5 if kind == "signed" else 0.1, 1, upper.shape)
    if kind == "tiny":
        upper *= np.where(rng.random(upper.shape) < 0.2, 1e-30, 1)
    return upper + upper.T + np.diag(rng.random(size) * (kind == "loops"))


def draw_source(rng, size):
    upper = draw_pairs(rng, size, 0.3) * rng.uniform(0.2, 1, (size, size))
    return upper + upper.T


def draw_job(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 26))
    job = {"graph": draw_graph(rng, size, rng.choice(WEIGHTS)), "seed": seed}
    for role in ("positive", "negative"):
        job[role] = [draw_source(rng, size) for _ in range(rng.choice([0, 0, 1, 2]))]
    for name, values in {
        "objective": ["modularity", "signed", "cpm"],
        "method": ["louvain", "leiden"],
        "bipolar_op": ["min", "mean"],
        "candidates": ["graph", "all"],
        "gamma": [0.5, 0.2],
    }.items():
        job[name] = values[rng.integers(len(values))]
    if job["graph"].min() < 0 and job["objective"] == "modularity":
        job["objective"] = "signed"
    if rng.random() < 0.3:
        job["initial"] = rng.integers(3, size=size)
    if rng.random() < 0.3:
        pinned = rng.permutation(size)[:3].tolist()
        job["fixed"] = {node: f"group {rng.integers(2)}" for node in pinned}
    limit = rng.choice(["none", "count", "sizes"])
    if limit == "count":
        job["n_communities"] = int(rng.integers(1, min(size, 8) + 1))
    else:
        job["resolution"] = rng.choice([0.2, 1, 2]).item()
    if limit == "sizes":
        job["min_size"] = int(rng.integers(1, 4))
        job["max_size"] = int(rng.integers(3, 9))
    else:
        job["polish"] = bool(rng.random() < 0.3)
    return job


def mean_of(sources, size):
    return np.mean(sources, axis=0) if sources else np.zeros((size, size))


def signed_sides(job):
    """Give M⁺ and M⁻, as docs/operators.md defines them."""
    attracting, repelling = np.maximum(job["graph"], 0), np.maximum(-job["graph"], 0)
    sides = []
    for graph, sources in ((attracting, job["positive"]), (repelling, job["negative"])):
        pooled = mean_of(sources, len(graph))
        weight = attracting.sum() or repelling.sum() or pooled.sum()
        balanced = pooled * weight / (pooled.sum() or 1)
        sides.append(job["gamma"] * graph + (1 - job["gamma"]) * balanced if sources else graph)
    return sides


def expected_quality(job, part):
    labels, resolution = part.labels, part.resolution
    if job["objective"] == "signed":
        return reference.signed_modularity(*signed_sides(job), labels, resolution)
    stored, background = part.matrix()
    stored = stored.toarray()
    together = np.equal.outer(labels, labels)
    if job["objective"] == "cpm":
        return (stored * together).sum() - resolution * (together.sum() - len(labels))
    # A background is neutral at any resolution.
    whole = stored + background
    neutral = (1 - resolution) * background * together.sum() / (whole.sum() or 1)
    return reference.modularity(whole, labels, resolution) - neutral


def is_connected(job, members):
    ties = job["graph"] > 0
    if job["candidates"] == "all" or job.get("polish"):
        ties = ties | (mean_of(job["positive"], len(ties)) > 0)
    return connected_components(ties[np.ix_(members, members)])[0] == 1


def check_job(seed):
    job = draw_job(seed)
    with quiet() as warned:
        part = gb.cluster(**job, backend="cpu", threads=1)
    told = " ".join(warned)
    sizes = np.bincount(part.labels)
    assert sizes.min() > 0
    assert (np.diff(sizes) <= 0).all()
    assert part.levels[-1] is part.labels
    assert part.quality == pytest.approx(expected_quality(job, part), abs=1e-9)
    fixed = job.get("fixed", {})
    for first in fixed:
        for second in fixed:
            assert (part.labels[first] == part.labels[second]) == (fixed[first] == fixed[second])
    assert sizes.max() <= job.get("max_size", np.inf)
    assert (sizes.min() < job.get("min_size", 0)) == ("stay below min_size" in told)
    assert (len(sizes) != job.get("n_communities", len(sizes))) == ("n_communities is" in told)
    if job["method"] == "leiden" and "not connected" not in told:
        for community in set(range(len(sizes))) - set(part.labels[list(fixed)]):
            assert is_connected(job, np.flatnonzero(part.labels == community))


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_random_jobs(first):
    for seed in range(first, first + 60):
        check_job(seed)


if __name__ == "__main__":
    failures = 0
    for seed in range(int(sys.argv[1])):
        try:
            check_job(seed)
        except Exception as error:
            failures += 1
            print(seed, repr(error)[:200], flush=True)
    print(f"{failures} of {sys.argv[1]} jobs failed")
