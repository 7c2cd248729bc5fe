"""Labels in any form."""

import json

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import gpu_bipolar as gb
from tests.samples import HANDLES, THIRDS, THIRDS_GRAPH, lines, quiet, same_partition

TRUTH = dict(enumerate(THIRDS.tolist()))


def test_gephis_label_is_a_caption(write):
    for caption in ("Person {}", ""):
        rows = ((node, caption.format(node), group) for node, group in TRUTH.items())
        path = write(lines(["Id", "Label", "modularity_class"], *rows))
        assert gb.nmi(TRUTH, path) == gb.nmi(path, TRUTH) == gb.nmi(pd.read_csv(path), TRUTH) == 1
        assert same_partition(gb.cluster(THIRDS_GRAPH, fixed=path).labels, THIRDS)


@pytest.mark.parametrize("ids", [np.arange(1, 31), HANDLES], ids=["numbers", "names"])
def test_a_pajek_partition(write, ids):
    graph = nx.Graph()
    graph.add_nodes_from(ids.tolist())
    graph.add_edges_from(ids[np.array(THIRDS_GRAPH)].tolist())
    path = write("% classes\n*Vertices 30\n" + lines(*zip(THIRDS + 1)), "classes.clu")
    assert gb.modularity(graph, path) == gb.modularity(graph, THIRDS)
    with pytest.raises(gb.InputError, match="announces 30 vertices and has 2"):
        gb.modularity(graph, write("*Vertices 30\n1\n2\n"))


def test_overlap_is_named_as_the_cause(write):
    lists = write(lines(range(12), range(10, 20), range(20, 28), (28, 29), mark="\t"))
    for form in (lists, {node: [group, 3] for node, group in TRUTH.items()}):
        with pytest.raises(gb.InputError, match="may not overlap"):
            gb.modularity(THIRDS_GRAPH, form)


@pytest.mark.parametrize("form", [dict, pd.Series, lambda pins: np.array(list(pins.values()))])
def test_minus_one_pins_nothing(form):
    pins = dict.fromkeys(range(30), -1) | {0: 0, 1: 0, 10: 1, 11: 1, 20: 2, 21: 2}
    part = gb.cluster(THIRDS_GRAPH, fixed=form(pins))
    assert same_partition(part.labels, THIRDS)
    assert "fixed: the 24 nodes with -1 count as unlabelled" in part.notes


def test_signs_are_two_groups():
    with pytest.warns(gb.EvidenceWarning, match="-1 was taken as a group"):
        part = gb.cluster(THIRDS_GRAPH, fixed={0: -1, 10: -1, 20: 1})
    assert part.labels[0] == part.labels[10] != part.labels[20]


def forms_of(ids, labels, folder):
    """Give forms that keep the labels' numbers, and forms that only group the nodes."""
    whole = pd.DataFrame({"cluster_id": labels, "unique_id": ids})
    frames = (whole.sample(frac=1, random_state=number) for number in range(99))
    by_node = dict(zip(ids, labels, strict=True))
    groups = [group.unique_id.tolist() for _, group in whole.groupby("cluster_id")]
    graph = nx.Graph()
    graph.add_nodes_from((node, {"club": label}) for node, label in by_node.items())
    next(frames).to_csv(folder / "plain.csv", index=False)
    next(frames).to_csv(folder / "saved.csv")
    next(frames).to_csv(folder / "bare.tsv", sep="\t", index=False, header=False)
    next(frames).to_csv(folder / "named.csv", index=False, header=["faction", "person"])
    next(frames).to_parquet(folder / "table.parquet")
    (folder / "dict.json").write_text(json.dumps(by_node))
    next(frames).to_json(folder / "records.jsonl", orient="records", lines=True)
    next(frames).to_json(folder / "split.json", orient="split", index=False)
    next(frames).to_csv(folder / "from-r.tsv", sep="\t", index_label=False)
    dd.from_pandas(next(frames), 2).to_parquet(folder / "parts", write_index=False)
    nx.write_graphml(graph, folder / "graph.graphml")
    numbered = [
        *sorted(folder.iterdir()),
        next(frames),
        next(frames).set_index("unique_id"),
        next(frames).set_index("unique_id").cluster_id,
        pl.from_pandas(next(frames)),
        pa.Table.from_pandas(next(frames)),
        dd.from_pandas(next(frames), 2),
        xr.DataArray(labels, {"node": ids}),
        next(frames).to_dict("records"),
        next(frames).to_dict("list"),
        whole.to_dict(),
        next(frames).to_records(index=False),
        next(frames)[["unique_id", "cluster_id"]].to_numpy(),
        whole.groupby("cluster_id").unique_id.apply(list).reset_index(),
        whole.set_index("unique_id").groupby("cluster_id").groups,
        pl.from_pandas(next(frames)).lazy(),
        by_node,
        {node: [label] for node, label in by_node.items()},
        graph,
    ]
    (folder / "lines.txt").write_text(lines(*groups, mark=" "))
    (folder / "lists.json").write_text(json.dumps(groups))
    (folder / "cdlib.json").write_text(json.dumps({"communities": groups, "algorithm": "any"}))
    grouped = [
        *(folder / name for name in ("lines.txt", "lists.json", "cdlib.json")),
        dict(enumerate(groups, 5000)),
        dict(enumerate(map(tuple, groups))),
        pd.get_dummies(pd.Series(labels, ids), prefix="in"),
    ]
    return numbered, grouped


@pytest.mark.parametrize("seed", range(4))
def test_every_form_gives_the_same_labels(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation([np.arange(30), HANDLES, np.arange(30) * 7, HANDLES][seed]).tolist()
    labels = rng.choice([0, 1, 2, 8], 30).tolist()
    edges = [(ids[a], ids[b]) for a, b in THIRDS_GRAPH]
    truth = dict(zip(ids, labels, strict=True))
    part = gb.cluster(edges, fixed=truth)
    numbered, grouped = forms_of(ids, labels, tmp_path)
    for form in (*numbered, *grouped):
        assert gb.nmi(part, form) == pytest.approx(1), form
        assert gb.cluster(edges, fixed=form).labels.tolist() == part.labels.tolist(), form
    for form in numbered:
        assert part.aligned_to(form).labels.tolist() == [truth[n] for n in part.nodes.tolist()]
    assert not len(part.aligned_to(part.to_frame()).moved)


def test_labels_in_the_order_of_the_nodes(write, tmp_path):
    np.save(tmp_path / "labels.npy", THIRDS)
    for form in (write(lines(*zip(THIRDS))), tmp_path / "labels.npy", THIRDS[:, None]):
        assert gb.nmi(TRUTH, form) == 1
    with pytest.raises(gb.InputError, match="a column of nodes and a column of labels"):
        gb.cluster(THIRDS_GRAPH, fixed=write(lines(*zip(range(30)))))


def test_a_spreadsheets_error_is_no_label(write):
    assert gb.compare(TRUTH, write(lines(*(TRUTH | {3: "#DIV/0!"}).items()))).shared == 29
    with pytest.raises(gb.InputError, match="second partition gives no node a label"):
        gb.compare(TRUTH, dict.fromkeys(TRUTH))


def test_probabilities_give_the_likeliest_community():
    with pytest.warns(gb.EvidenceWarning, match="highest was taken"):
        grades = pd.DataFrame(np.eye(3)[THIRDS] * 0.7 + 0.1, HANDLES)
        assert gb.nmi(dict(zip(HANDLES, THIRDS, strict=True)), grades) == 1


def test_words_cannot_serve_as_ids():
    with pytest.raises(gb.InputError, match="whole numbers"), quiet():
        gb.cluster(THIRDS_GRAPH).aligned_to(dict.fromkeys(range(30), "red"))
