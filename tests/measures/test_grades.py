"""Memberships, crisp or graded, as a measure."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import gpu_bipolar as gb
from gpu_bipolar.measures import Memberships, Mobius, SetFunction
from tests.samples import HANDLES, THIRDS, THIRDS_GRAPH, lines, same_partition

RNG = np.random.default_rng(0)
GRADES = RNG.random((7, 3)).round(2) * (RNG.random((7, 3)) < 0.6) + np.eye(7, 3) / 100
WIDE = pd.DataFrame(GRADES, list("abcdefg"), ["x", "y", "z"])
LONG = WIDE.stack().rename_axis(["node", "group"]).reset_index(name="membership")


def association(measure, **options):
    return gb.associated_graph(measure, **options).matrix.toarray()


@pytest.mark.parametrize("removal", ["restrict", "renormalise"])
def test_the_closed_forms_equal_enumeration(removal):
    measure = Memberships(GRADES)

    def worth(coalitions):
        outside = ~coalitions[:, :, None] * GRADES
        return (GRADES.max(0) - outside.max(1)).sum(1) / GRADES.max(0).sum()

    plain = SetFunction(worth, 7)
    assert gb.shapley(measure).values == pytest.approx(gb.shapley(plain).values)
    assert association(measure, removal=removal) == pytest.approx(
        association(plain, removal=removal)
    )
    coalitions = RNG.random((9, 7)) < 0.7
    assert measure(coalitions) == pytest.approx(plain(coalitions))


def test_every_graded_form(write):
    expected = association(Memberships(GRADES))
    forms = [
        WIDE,
        WIDE.where(WIDE > 0).rename_axis("person").reset_index(),
        LONG,
        LONG[LONG.membership > 0].sample(frac=1, random_state=0)[["group", "membership", "node"]],
        list(LONG.itertuples(index=False, name=None)),
        WIDE.to_dict(),
        write(WIDE.to_csv(), "wide.csv"),
        write(LONG.to_csv(index=False), "long.csv"),
    ]
    for form in forms:
        measure = Memberships(form)
        assert measure.nodes.tolist() == list("abcdefg")
        assert association(measure) == pytest.approx(expected)
    assert association(gb.measures.read("memberships", forms[-1])) == pytest.approx(expected)
    turned = Memberships(WIDE.to_dict("index"), nodes=WIDE.index)
    assert association(turned) == pytest.approx(expected)


def test_every_crisp_form():
    groups = {"x": ["a", "b"], "y": ["c", "d", "e"]}
    by_node = {node: group for group in groups for node in groups[group]}
    expected = association(Mobius(list(groups.values())))
    assert association(Mobius(groups)) == pytest.approx(expected)
    numbers = pd.Series([7, 7, 0, 0, 0], list("abcde"))
    for form in (groups, by_node, list(by_node.items()), numbers, [{"a", "b"}, {"c", "d", "e"}]):
        assert association(Memberships(form)) == pytest.approx(expected)


def test_overlapping_groups_as_people_write_them(write):
    groups = [["a", "b", "c", "d"], ["c", "e"], ["a", "e", "f"]]
    expected = association(Mobius(groups))
    marks = pd.DataFrame({f"g{at}": dict.fromkeys(group, True) for at, group in enumerate(groups)})
    marks = marks.notna().sort_index()
    forms = [
        groups,
        marks,
        marks.T,
        marks.map({True: "yes", False: "no"}.get),
        write(marks.to_csv(), "flags.csv"),
        write(marks.map({True: "x", False: ""}.get).to_csv(), "crosses.csv"),
        write(lines(*groups, mark="\t"), "lines.txt"),
    ]
    for form in forms:
        assert association(Memberships(form, nodes=list("abcdef"))) == pytest.approx(expected), form


def test_a_short_table_is_no_list_of_groups(write):
    for text in ("node,group,grade\na,x,1\n", "a,x,0.5\n"):
        assert Memberships(write(text)).nodes.tolist() == ["a"]
    with pytest.raises(gb.InputError, match="no rows"):
        Memberships(write("node,group,grade\n"))


def test_grades_in_percent():
    percent = LONG.assign(membership=[f"{100 * grade:.0f}%" for grade in LONG.membership])
    assert association(Memberships(percent)) == pytest.approx(association(Memberships(GRADES)))


@pytest.mark.parametrize("ids", [np.arange(30), HANDLES], ids=["numbers", "names"])
def test_the_graph_tells_nodes_from_groups(ids):
    edges = ids[np.array(THIRDS_GRAPH)].tolist()
    by_node = {node: [group] for node, group in zip(ids.tolist(), THIRDS.tolist(), strict=True)}
    part = gb.cluster(list(map(tuple, edges)), Memberships(by_node), nodes=ids, gamma=0.1)
    assert same_partition(part.labels, THIRDS)


def test_the_other_ways_point_here(write):
    with pytest.raises(gb.InputError, match="kind memberships"):
        gb.measures.read("groups", LONG)
    with pytest.raises(gb.InputError, match="kind memberships"):
        gb.measures.read("groups", write(WIDE.to_csv(index_label="node")))
    with pytest.raises(gb.InputError, match="Memberships"):
        Mobius(WIDE)
    with pytest.warns(gb.EvidenceWarning, match="Memberships"):
        gb.cluster([*pairwise("abcdefg")], WIDE, candidates="all")


@pytest.mark.parametrize(
    ("data", "cause"),
    [(-WIDE, "not negative"), (pd.concat([LONG, LONG[:1]]), "already"), ({"x": []}, "no group")],
)
def test_bad_memberships(data, cause):
    with pytest.raises(gb.InputError, match=cause):
        Memberships(data)
