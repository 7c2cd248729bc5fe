"""Saving, loading and drawing results."""

import csv
import json
import pickle

import networkx as nx
import numpy as np
import pytest

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar._common.atomic import replacing
from tests.conftest import ROOT
from tests.samples import TRIANGLES, assert_same_result, ring

AWKWARD = [
    "=1+1",
    "+1",
    "-2",
    "@cmd",
    "\tx",
    " =y",
    "'=z",
    "'plain",
    'a,"b"',
    "two\nlines",
    "#tag",
    " pad ",
    "<&>",
    "é$x_$",
    "NA",
    "007",
]
IDS = {
    "integers": list(range(-3, 13)),
    "text": AWKWARD,
    "control characters": [*AWKWARD[1:], "bell\x07"],
    "mixed": [*AWKWARD[4:], 7, "7", (1, ("a", 2.5)), 2**70],
}


def result(ids):
    graph = nx.relabel_nodes(nx.cycle_graph(16), dict(enumerate(ids)))
    return gb.cluster(graph, polish=True, restarts=2, resolution=0.7, seed=9)


@pytest.mark.parametrize("ending", ["json", "parquet", "graphml"])
@pytest.mark.parametrize("ids", IDS)
def test_results_load_again_whole(tmp_path, ids, ending):
    part = result(IDS[ids])
    part.save(path := tmp_path / f"result.{ending}")
    loaded = gb.load(path)
    assert_same_result(loaded, part)
    assert list(map(type, loaded.nodes.tolist())) == list(map(type, IDS[ids]))
    assert (loaded.options, loaded.seed, loaded.backend, loaded.notes) == (
        part.options,
        9,
        part.backend,
        part.notes,
    )
    with pytest.raises(gb.InputError, match="does not hold its graph"):
        loaded.summary()


@pytest.mark.parametrize("ending", ["csv", "tsv"])
@pytest.mark.parametrize("ids", ["integers", "text"])
def test_csv_keeps_names_as_text(tmp_path, ids, ending):
    part = result(IDS[ids])
    part.save(path := tmp_path / f"result.{ending}", details=True)
    with path.open(newline="", encoding="utf-8") as stream:
        names = [row[0] for row in csv.reader(stream, delimiter="," if ending == "csv" else "\t")]
    assert len(names) == 17
    assert ids == "integers" or not any(name.lstrip().startswith(tuple("=+-@")) for name in names)
    loaded = gb.load(path)
    assert loaded.nodes.tolist() == IDS[ids]
    assert np.array_equal(loaded.levels, part.levels)
    assert np.array_equal(loaded.confidence, part.confidence)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["json", "graphml"])
def test_a_result_saved_again_by_an_editor(tmp_path, ending, encoding):
    part = result(AWKWARD)
    part.save(path := tmp_path / f"result.{ending}")
    path.write_bytes(path.read_bytes().decode().encode(encoding))
    assert_same_result(gb.load(path), part)


def test_a_result_saved_again_by_a_spreadsheet(write):
    loaded = gb.load(write("\ufeffNode;Community\r\n'=x;5\r\nb;2\r\nc;2\r\n"))
    assert loaded.communities() == [{"b", "c"}, {"=x"}]


@pytest.mark.parametrize("ending", ["csv", "json", "parquet", "graphml"])
def test_an_empty_result(tmp_path, ending):
    gb.cluster([]).save(tmp_path / f"empty.{ending}")
    assert gb.load(tmp_path / f"empty.{ending}").communities() == []


def test_graphml_opens_elsewhere(tmp_path):
    part = gb.cluster([*TRIANGLES, ("a", "a", 1.0)])
    part.save(tmp_path / "result.graphml")
    graph = nx.read_graphml(tmp_path / "result.graphml")
    assert dict(graph.nodes(data="community")) == dict(zip(part.nodes, part.labels, strict=True))
    assert nx.community.modularity(graph, part.communities()) == pytest.approx(part.quality)
    assert_same_result(gb.cluster(tmp_path / "result.graphml"), part)


@pytest.mark.parametrize("ending", ["json", "parquet", "graphml"])
def test_format_version_1_still_opens(ending):
    loaded = gb.load(ROOT / "tests" / "stored" / f"result-v1.{ending}")
    assert loaded.communities() == [{"a", "b", "c"}, {"d", "e", "f"}]
    assert (loaded.seed, loaded.backend, loaded.options["restarts"]) == (3, "numpy", 2)
    assert loaded.stability.tolist() == [1] * 6
    assert loaded.quality == pytest.approx(gb.modularity(TRIANGLES, loaded))


def test_bad_saved_results(tmp_path, write):
    gb.cluster(TRIANGLES).save(path := tmp_path / "result.json")
    document = json.loads(path.read_text())
    for text, cause in [
        (json.dumps(document | {"format_version": 99}), "upgrade"),
        (path.read_text()[:-30], "damaged"),
        ('{"other": 1}', "not a saved result"),
        ("// mine\n" + path.read_text(), "JSON"),
        ("node,community\na,0\na,1\n", "'a' twice"),
    ]:
        with pytest.raises(gb.InputError, match=cause):
            gb.load(write(text))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "result.json").write_text("old")
    path.chmod(0o640)
    with pytest.raises(gb.InputError, match="cannot be saved"):
        gb.cluster([(frozenset([1]), frozenset([2]))]).save(path)
    with pytest.raises(KeyboardInterrupt), replacing(path):
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("result.json", "old")
    ]
    gb.cluster(TRIANGLES).save(path)
    assert path.stat().st_mode & 0o777 == 0o640


def test_frames_repr_and_pickles():
    part = gb.cluster(
        TRIANGLES, positive_op=lambda f: f, positive=[TRIANGLES], restarts=2, backend="numpy"
    )
    assert part.to_frame().to_dict("list") == {
        "node": list("abcdef"),
        "community": [0, 0, 0, 1, 1, 1],
        "stability": [1] * 6,
    }
    assert (
        repr(part)
        == "<Partition: 6 nodes in 2 communities (3, 3), modularity 0.4670, backend numpy>"
    )
    assert_same_result(pickle.loads(pickle.dumps(part)), part)


def test_matrices_are_ordered_by_community_and_binned():
    graph = planted(40_000, mixing=0.1, seed=2)[0]
    figure = gb.cluster(graph, graph, graph[::-1, ::-1], bipolar_op="mean").plot()
    images = [axis.images[0].get_array() for axis in figure.axes if axis.images]
    assert [image.shape for image in images] == [(256, 256)] * 4
    assert images[0].mean() == pytest.approx(graph.mean(), rel=0.02)
    assert np.diagonal(images[0], 1).mean() > 5 * images[0].mean()


def test_a_drawing_has_every_tie_and_names_stay_text():
    names = [r"$\bad{$", *"bcdef"]
    part = gb.cluster(
        nx.relabel_nodes(nx.cycle_graph(6), dict(enumerate(names))),
        signed=[("b", "c", 1), ("b", "e", -1), ("c", "f", -1)],
        objective="signed",
    )
    figure = part.plot()
    assert [len(lines.get_segments()) for lines in figure.axes[0].collections[:3]] == [6, 1, 2]
    assert [text.get_text() for text in figure.axes[0].texts] == names
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_sweep_heat_maps():
    table = gb.sweep(
        ring(30),
        [ring(30)] * 2,
        gamma=[0.2, 0.8],
        resolution=[0.5, 1, 4],
        positive_op=["min", "product"],
    )
    cells = [axis.images[0].get_array() for axis in gb.plot_sweep(table).axes if axis.images]
    assert np.ravel(cells).tolist() == table["communities"].to_pylist()
    assert np.shape(cells) == (2, 2, 3)
