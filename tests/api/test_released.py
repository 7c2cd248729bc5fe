"""What a released main offered, and what users stored with it, keeps working."""

import inspect
import pickle
import pickletools

import numpy as np
import pytest

import gpu_bipolar as gb
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.options import SWEPT, Options
from gpu_bipolar._io.options import ReadOptions
from tests import interface
from tests.conftest import ROOT
from tests.samples import TRIANGLES, assert_same_result, blocks, quiet

STORED = ROOT / "tests" / "stored"
RELEASES = ["ab4dae9", "09a3acc", "f1e8cd8"]
PICKLES = sorted(STORED.glob("pickles-*/*.pickle"))
SHAPLEY = {
    "Additive": [0.05, 0.1, 0.15, 0.2, 0.25, 0.25],
    "Pairwise": np.array([2.5, 3.5, 3.25, 5.25, 4, 3]) / 21.5,
    "Mobius": [1 / 12] * 3 + [0.25] * 3,
    "Sugeno": [0.145977304, 0.145977304, 0.274463402, 0.075448266, 0.145977304, 0.21215642],
    "DistortedAdditive": [0.05, 0.1, 0.15, 0.2, 0.25, 0.25],
    "DistortedPairwise": [0.1] * 3 + [7 / 30] * 3,
    "Table": [0.375, 0.625],
    "SetFunction": [1 / 6] * 6,
    "CudaFunction": [1 / 6] * 6,
}


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(params=["as stored", "pickled again"])
def stored(request, release):
    def load(name):
        value = pickle.loads((STORED / f"pickles-{release}" / f"{name}.pickle").read_bytes())
        return value if request.param == "as stored" else pickle.loads(pickle.dumps(value))

    return load


def test_no_released_name_argument_or_flag_is_gone(release):
    released = (STORED / f"interface-{release}.txt").read_text().splitlines()
    assert len(released) > 400
    present = set(interface.describe())
    # An argument that was required may gain a default.
    present |= {line.replace("(graph = None)", "(graph)") for line in present}
    assert not set(released) - present


def test_a_pickled_partition(stored, tmp_path):
    part = stored("Partition")
    assert part.communities() == [set("abc"), set("def")]
    assert (part.seed, part.quality, part.confidence[2]) == (3, 0.4859383450513791, 0.96875)
    assert (len(part.levels), list(part.strengths)) == (2, ["graph", "positive[0]"])
    part.save(tmp_path / "again.json")
    assert_same_result(gb.load(tmp_path / "again.json"), part)


def test_pickled_networks(stored):
    assert_same_result(gb.cluster(stored("Network-edges")), gb.cluster(TRIANGLES))
    assert gb.cluster(stored("Network-matrix")).labels.tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("kind", SHAPLEY)
def test_pickled_measures(stored, kind):
    measure = stored(kind)
    assert gb.shapley(measure, backend="numpy").values == pytest.approx(SHAPLEY[kind])
    sampled = gb.shapley(measure, "sample", backend="numpy")
    assert sampled.values == pytest.approx(SHAPLEY[kind], abs=0.02)
    with quiet():
        assert len(gb.cluster(TRIANGLES, measure, backend="numpy").labels) == 6


def test_other_pickles(stored):
    assert stored("ShapleyValues").values == pytest.approx(SHAPLEY["Pairwise"])
    for sources in ({"positive": stored("AssociatedGraph")}, {"signed": stored("BipolarMeasure")}):
        part = gb.cluster(TRIANGLES, **sources, objective="signed")
        assert part.communities() == [set("abc"), set("def")]
    assert {gb.cluster, gb.plot_sweep, gb.measures.read} < set(stored("functions"))


@pytest.mark.parametrize("release", RELEASES[1:])
def test_pickles_that_are_new_in_09a3acc(stored):
    assert gb.shapley(stored("Coverage")).values == pytest.approx([0.25, 0.75])
    assert gb.shapley(stored("FacilityLocation")).values == pytest.approx([0.25, 0.75])
    assert gb.cluster(stored("Network-similarity")).labels.tolist() == [0, 0, 1, 1]
    aligned = stored("Partition-aligned")
    assert (aligned.births, aligned.deaths, aligned.moved.tolist()) == ([3], [0], [2])


@pytest.mark.parametrize("release", ["f1e8cd8"])
def test_pickles_that_are_new_in_f1e8cd8(stored):
    assert "AMI 0.8438" in str(stored("Comparison"))
    assert "would cost 0.00469" in str(stored("Explanation"))
    detected = stored("Partition-scales")
    assert (len(detected.scales), detected.evidence) == (2, 0.14116529260506216)


@pytest.mark.parametrize("ending", ["pickle", "json", "parquet", "graphml"])
def test_a_result_of_f1e8cd8_has_its_levels_and_can_be_updated(ending):
    if ending == "pickle":
        part = pickle.loads((STORED / "pickles-f1e8cd8" / "Partition-levels.pickle").read_bytes())
    else:
        part = gb.load(STORED / f"result-f1e8cd8.{ending}")
    assert [level.max() + 1 for level in part.levels] == [13, 6]
    assert (part.quality, part.backend) == (0.4376033113574536, "numba")
    updated = gb.cluster(blocks(0.15, 0.02), update=part, backend=part.backend)
    assert np.array_equal(updated.labels, part.labels)


@pytest.mark.parametrize("ending", ["pickle", "json", "parquet", "graphml"])
def test_a_stored_result_of_detect(ending, tmp_path):
    if ending == "pickle":
        part = pickle.loads((STORED / "pickles-09a3acc" / "Partition-detect.pickle").read_bytes())
    else:
        part = gb.load(STORED / f"result-detect-09a3acc.{ending}")
    part.report(tmp_path / "report.html")
    part.save(tmp_path / "again.json")
    for opened in (part, gb.load(tmp_path / "again.json")):
        assert opened.labels.tolist() == [1] * 8 + [0] * 9
        assert opened.confidence[16] == 0.65625
        assert opened.scales is opened.evidence is None
        assert opened.memberships()["probability"].to_pylist()[-2:] == [0.65625, 0.34375]


@pytest.mark.parametrize("file", PICKLES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_new_pickles_name_only_public_paths(file):
    again = pickle.dumps(pickle.loads(file.read_bytes()))
    words = {word for _, word, _ in pickletools.genops(again) if isinstance(word, str)}
    ours = {word for word in words if word.startswith(("gpu_bipolar", "cpu_fallback"))}
    assert ours
    assert ours <= {"gpu_bipolar", "gpu_bipolar.measures"}


class OwnMeasure(gb.measures.Additive):
    pass


def test_a_users_subclass_is_pickled_under_its_own_name():
    assert type(pickle.loads(pickle.dumps(OwnMeasure([1, 2])))) is OwnMeasure


def test_the_source_of_a_public_class_can_be_shown():
    values = [getattr(module, name) for module in (gb, gb.measures) for name in module.__all__]
    classes = [value for value in values if inspect.isclass(value)]
    assert len(classes) > 20
    for kind in classes:
        if issubclass(kind, Exception):  # A traceback names these.
            assert kind.__module__ == "gpu_bipolar"
        else:
            assert f"class {kind.__name__}" in inspect.getsource(kind)


@pytest.mark.parametrize(
    ("function", "groups"),
    [
        (gb.cluster, [ShapleyOptions, Options, Placement]),
        (gb.sweep, [ShapleyOptions, Options, Placement]),
        (gb.duo_louvain, [Options, Placement]),
        (gb.associated_graph, [ShapleyOptions, Placement]),
        (gb.read, [ReadOptions]),
    ],
)
def test_signatures_agree_with_the_declarations(function, groups):
    declared = {name: own for group in groups for name, own in group.declared().items()}
    parameters = inspect.signature(function).parameters
    for name in declared.keys() & parameters.keys():
        assert parameters[name].default == declared[name].default
        if not (function is gb.sweep and name in SWEPT):
            assert parameters[name].annotation == declared[name].kind
