"""A file as people really save it gives the same as a clean one, or a clear refusal."""

import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pytest

import gpu_bipolar as gb
from gpu_bipolar._io import content
from tests.internals import entries_of
from tests.samples import quiet

CLEAN = "source,target,weight\nZoë,Bo Li,1.5\nBo Li,Cy,2\nCy,Zoë,0.25\n"
EDGES = [("Bo Li", "Cy", 2), ("Cy", "Zoë", 0.25), ("Zoë", "Bo Li", 1.5)]
NUMBERS = [(1, 2, 1.5), (2, 3, 2), (3, 1, 0.25)]


def edges_of(network):
    rows, columns, weights = entries_of(network)
    return sorted(
        zip(
            network.nodes[rows].tolist(),
            network.nodes[columns].tolist(),
            weights.tolist(),
            strict=True,
        )
    )


def zipped(members):
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as writer:
        for name, text in members.items():
            writer.writestr(name, text)
    return archive.getvalue()


SAVED = {
    "clean": CLEAN,
    "no header": CLEAN.partition("\n")[2],
    "no last line end": CLEAN.strip(),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Ties, as of May\n\n" + CLEAN,
    "padded title": "Ties,,\n,,\n" + CLEAN,
    "empty rows": "\n \n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": '# made by hand, "quickly\n' + CLEAN.replace("2\n", "2\n# a, b, c\n% more\n"),
    "stray spaces": CLEAN.replace(",", " ,\xa0 ").replace("\n", " \n"),
    "capitals": CLEAN.replace("source,target,weight", " SOURCE,Target ,WeIgHt"),
    "quotes": CLEAN.replace("Bo Li", '"Bo Li"').replace(",", ", "),
    "quoted words": CLEAN.replace("Bo Li", '"Bo Li"').replace(",", "  "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "one trailing comma": CLEAN.replace("2\n", "2,\n"),
    "saved index": ",source,target,weight\n0,Zoë,Bo Li,1.5\n1,Bo Li,Cy,2\n2,Cy,Zoë,0.25\n",
    "gephi": "Id,Target,Source,Type,Label,Weight\n0,Bo Li,Zoë,Directed,,1.5\n"
    '1,Cy,Bo Li,Directed,"a\nb",2\n2,Zoë,Cy,Directed,,0.25\n',
    "joined files": CLEAN.replace("2\n", "2\nsource,target,weight\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"edges.csv": CLEAN}),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_edges_however_saved(write, form):
    assert edges_of(gb.read(write(SAVED[form]))) == EDGES


@pytest.mark.parametrize(
    "text",
    [
        "# SNAP\n# FromNodeId\tToNodeId\tWeight\n1\t2\t1.5\n2\t3\t2\n3\t1\t.25\n",
        "% sym posweighted\n% 3 3 3\n1 2 1.5 99\n2 3 2 98\n3 1 0.25 97\n",
        "  1   2\t1.5 \n2\t\t3 +2\n\n#3 9 1\n3 1 2.5e-1\n",
        "1 2 1,5\n2 3 2\n3 1 0,25\n",
        "1;2;1,5\n2;3;2\n3;1;0,25\n",
        'node_1,node_2,value\n1,2,"1,5"\n2,3,2\n3,1,"0,25"\n',
        "#u,v,w\n1,2,1.5\n2,3,2\n3,1,0.25\n",
        "a,b,rating,time\n1,2,1.5,7\n2,3,2,8\n3,1,0.25,9\n",
    ],
)
def test_numbered_nodes(write, text):
    assert edges_of(gb.read(write(text))) == NUMBERS


@pytest.mark.parametrize(
    ("text", "options", "edges"),
    [
        ('"Li, Bo",Cy\n"say ""hi""",Cy\n', {}, [("Li, Bo", "Cy", 1), ('say "hi"', "Cy", 1)]),
        ("#gpu,#cuda\n#cuda,graphs\n", {}, [("#cuda", "graphs", 1), ("#gpu", "#cuda", 1)]),
        ("arm,leg\nhead,tail\n", {}, [("arm", "leg", 1), ("head", "tail", 1)]),
        ("a b\n", {}, [("a", "b", 1)]),
        ("1.0,2\n2.0,3\n", {}, [(1, 2, 1), (2, 3, 1)]),
        ("1.000e+00 1.200e+01\n", {}, [(1, 12, 1)]),
        (",A,B\na,0,1\nb,0,0\n", {}, [("a", "b", 1)]),
        ("from,to,weight,sign\na,b,3,-1\n", {}, [("a", "b", -3)]),
        ("source,target,year\na,b,1999\n", {}, [("a", "b", 1)]),
        ("a;b;1.234,5\nb;c;−2\n", {}, [("a", "b", 1234.5), ("b", "c", -2)]),
        ("a;b;1,234\n", {"decimal": ","}, [("a", "b", 1.234)]),
        ("a;b;1,234\n", {"decimal": "."}, [("a", "b", 1234)]),
        ("n,x,y,z\n5,a,b,7\n", {"source": "Y", "target": 2, "weight": "z"}, [("b", "a", 7)]),
        ("a,b,friend\n", {"weight": "none"}, [("a", "b", 1)]),
        ("who,whom\na,b\n", {"header": True}, [("a", "b", 1)]),
        ("source,target\n", {"header": False}, [("source", "target", 1)]),
        ("1::2::5\n2::3::4\n", {}, [(1, 2, 5), (2, 3, 4)]),
        ("from::to::weight\n1::2::5\n", {}, [(1, 2, 5)]),
        ('a::"b::c"\n"d::"::e"f"\n', {"delimiter": "::"}, [("a", "b::c", 1), ("d::", 'e"f"', 1)]),
        ("a b -> c\n", {"delimiter": "->"}, [("a b", "c", 1)]),
        ("a¦b¦2\n".encode(), {"delimiter": "¦"}, [("a", "b", 2)]),
        ("a::b::c\n", {"delimiter": "::", "format": "adjlist"}, [("a", "b", 1), ("a", "c", 1)]),
        ("20::1 20::2\n" * 2, {}, [("20::1", "20::2", 1)] * 2),
        ("std::a,std::b\n" * 2, {}, [("std::a", "std::b", 1)] * 2),
        ("a:b c:2\n", {"delimiter": ":"}, [("a", "b c", 2)]),
        ("Иван,Анна\n".encode("cp1251"), {"encoding": "cp1251"}, [("Иван", "Анна", 1)]),
        (
            ",a,b,c\nb,1,,0\na,0,1,2\nc,2,0,0\n",
            {},
            [("a", "b", 1), ("a", "c", 2), ("b", "a", 1), ("c", "a", 2)],
        ),
        ('"a" "b"\n"a" 0 3\n"b" 0 0\n', {"format": "matrix"}, [("a", "b", 3)]),
        ("name;1;2;3\n1;0;0,5;0\n2;0;0;0\n3;0;0;0\n", {}, [(1, 2, 0.5)]),
        ("0 1 0\n1 0 0\n0 0 0\n", {"format": "matrix"}, [(0, 1, 1), (1, 0, 1)]),
        ("0 0 0 0 2\n" + "0 0 0 0 0\n" * 4, {}, [(0, 4, 2)]),
    ],
)
def test_what_a_file_means(write, text, options, edges):
    assert edges_of(gb.read(write(text), **options)) == edges


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*--encoding"),
        (
            CLEAN.replace("source,target,weight", "von,nach,gewicht"),
            "gewicht was taken as the weight",
        ),
        ("a,b,c\n" + CLEAN, "'a,b,c' was taken as a title"),
        (CLEAN.replace("source,target,weight", "My ties"), "taken as a title"),
    ],
)
def test_guesses_are_announced(write, text, warning):
    with pytest.warns(gb.EvidenceWarning, match=warning):
        assert edges_of(gb.read(write(text))) == EDGES


@pytest.mark.parametrize("text", ["", "source,target\n"])
def test_a_file_without_rows(write, text):
    with pytest.warns(gb.EvidenceWarning, match="has no rows"):
        assert edges_of(gb.read(write(text))) == []


@pytest.mark.parametrize("other", ["zoë li", "Zoë\xa0Li", "Zoe\u0308 Li"])
def test_ids_that_look_alike_are_kept_apart_and_pointed_out(write, other):
    with pytest.warns(gb.EvidenceWarning, match="look alike"):
        assert len(gb.read(write(f"Zoë Li,b\n{other},b\n")).nodes) == 3


def test_times_and_pooled_layers_are_pointed_out(write):
    with quiet() as messages:
        gb.read(write("1 2 1407470400\n2 3 1376539200\n"))
        gb.read(write("source,target,layer\na,b,work\nb,c,home\n"))
    assert ["Unix times" in messages[0], "--layer" in messages[1]] == [True, True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,1\n\n# note\nb,c,x\nc,d,2\n", "line 4: column #3 is 'x'"),
        ("a,b,x\nb,c,1\nc,d,2\n", "line 1: column #3 is 'x'"),
        ("a,b,1\rb,c,NaN\r", "line 2: column #3 is 'NaN'"),
        ("a b 1\nb c inf\n", "line 2: column #3 is 'inf'"),
        ("a,b,1\nb,c,\n", "line 2: column #3 is empty"),
        ("source,target\na,b\n,c\n", "line 3: column source is empty"),
        ("source,target,weight\na,b,1\nb,c\n", "line 3: column weight is empty"),
        ("1 2\n2 3\n3\n4 5\n", "line 3: 1 fields"),
        ("1\n1 2\n2 3\n4 5\n", "line 1: 1 fields"),
        ("a,b\nb,c\nc,d,e\nd,e\n", "line 3: 3 fields"),
        ("1 2\n2 3 4\n3 4 5\n4 5 6\n", "line 1: 2 fields"),
        ('source,target,note\na,b,"open\nb,c,x\nc,d,y\n', "line 2: a quote is opened"),
        ('a,b\nb,"c\nc,d\n', "line 2"),
        ("a;b;1,234\nb;c;2\n", "line 1.*--decimal"),
        ("a;b;1.234\n", "--decimal"),
        ("source,target,calls,letters\na,b,1,2\n", "calls, letters.*--weight"),
        ("#a,#b\n#b,#c\n#c,#d,#e\n", "line 3: 3 fields"),
        ("source,weight\na,1\n", "two columns"),
        ("a\nb\nc\n", "two columns.*--delimiter"),
        ("0 1 1\n1 0 1\n1 1 0\n", "--format matrix"),
        (",a,b,c,d\n" + "x,1,2,3,4\n" * 4, "row names"),
        ("Ѓорѓи,Анна\n".encode("cp1251"), "--encoding"),
        (bytes(range(256)) * 4, "neither text"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (zipped({"a.csv": "", "b.csv": ""}), "a.csv, b.csv"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), r"\.xls"),
        ('{"nodes": []}', "JSON"),
        ("digraph G {\na -> \n}", "DOT"),
        ("DL\nN=2\nDATA:\n0 1\n1\n", "UCINET"),
        ("p edge 2 1\ne 1 2\n", "DIMACS"),
    ],
)
def test_refusals_name_the_place_and_the_cure(write, text, cause):
    with pytest.raises(gb.InputError, match=f"edges.csv.*{cause}"):
        gb.read(write(text))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("first", ["a", "é"])
def test_an_accent_far_into_a_file(write, monkeypatch, encoding, first):
    monkeypatch.setattr(content, "_BLOCK", 1000)
    with quiet():
        network = gb.read(write((f"{first},b\n" * 999 + "Zoë,b\n").encode(encoding)))
    assert set(network.nodes) == {"Zoë", first, "b"}


def test_a_row_of_totals_is_skipped_with_a_warning(write):
    with pytest.warns(gb.EvidenceWarning, match="adds up the others"):
        assert edges_of(gb.read(write(CLEAN + "Total,,3.75\n"))) == EDGES
    with pytest.warns(gb.EvidenceWarning, match="adds up the others"):
        weights = gb.measures.read("additive", write("node;weight\n7;0,25\n8;0,75\nSUM:;1\n"))
    assert weights.nodes.tolist() == [7, 8]
    with pytest.warns(gb.EvidenceWarning, match="adds up the others"):
        labels = gb.load(write("name,group\na,1\nb,1\nc,2\nGrand total,4\n"))
    assert labels.nodes.tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("rows", ["BP,2\nEni,3\nTotal,4", "BP,2\nTotal,5\nEni,3", "BP,2\nTotal,2"])
def test_a_node_may_be_named_total(write, rows):
    assert "Total" in gb.measures.read("additive", write("node,weight\n" + rows)).nodes


def test_a_result_with_a_blank_name_is_refused(write):
    with pytest.raises(gb.InputError, match="line 3: column node is empty"):
        gb.load(write("node,community\na,0\n,1\n"))
    assert gb.load(write('node,community\nNA,0\n"",1\n')).nodes.tolist() == ["NA", ""]


@pytest.mark.parametrize("rows", [" a ,0\nb,0\nc,1", "a,x\nb, x\nc,y", "a,2\nb,2\nc,3\nTotal,7"])
def test_a_result_that_was_edited_is_read_like_any_table(write, rows):
    with quiet():
        assert gb.load(write("node,community\n" + rows)).communities() == [{"a", "b"}, {"c"}]


def test_any_kind_of_space_may_stand_between_members(write):
    for members in ("a;\xa0b\u3000; c", "a\xa0b c"):
        groups = gb.measures.read("groups", write(f"members\n{members}\n"))
        assert groups.nodes.tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("kind", ["sugeno", "groups", "table"])
def test_a_measure_without_rows_is_refused(write, kind):
    with pytest.raises(gb.InputError, match="has no rows"):
        gb.measures.read(kind, write(""))


@pytest.mark.slow
def test_a_fault_far_into_a_file_has_its_line(write):
    rows = [f"{n}\t{n + 1}\t1" for n in range(400_000)]
    for fault, cause in (("7\t8\tlots", "column #3"), ("7\t8", "2 fields")):
        with pytest.raises(gb.InputError, match=f"line 400001: {cause}"):
            gb.read(write("\n".join([*rows, fault])))
    assert gb.read(write("\n".join([*rows, "007\tx\t1"]))).nodes[:2].tolist() == ["0", "007"]


def test_limits(write, monkeypatch):
    monkeypatch.setattr(content, "_FREE_EXPANSION", 1 << 20)
    with pytest.raises(gb.InputError, match="200 times"):
        gb.read(write(gzip.compress(b"1 2\n" * 3_000_000)))
    for path in (write("1 2\n" + "x" * 17_000_000), "/dev/zero"):
        with pytest.raises(gb.InputError, match="16 MiB"):
            gb.read(path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weight": "mass"}, "no single column 'mass'.*source, target, weight"),
        ({"source": 1, "target": "source"}, "distinct"),
        ({"sheet": "one"}, "`sheet` does not apply"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"encoding": "ascii"}, "not ascii"),
        ({"delimiter": "tabs"}, "the marks between the fields"),
        ({"delimiter": ""}, "the marks between the fields"),
        ({"format": "parquet"}, "not parquet"),
    ],
)
def test_bad_reading_options(write, options, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.read(write(CLEAN), **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(gb.InputError, match=r"cannot read .*absent.csv: No such file"):
        gb.cluster(tmp_path / "absent.csv")


def test_layers(write):
    layers = gb.read_layers(write("Layer,From,To,Weight\nwork,b,a,2\nfeud,c,b,1\nwork,b,d,3\n"))
    assert {name: edges_of(layer) for name, layer in layers.items()} == {
        "feud": [("c", "b", 1)],
        "work": [("b", "a", 2), ("b", "d", 3)],
    }


def test_ids_from_files_match_by_spelling(write):
    with quiet():
        part = gb.cluster(write("1,2\n2,3\n"), write("1,3\nx,2\n", "source.csv"))
    assert part.nodes.tolist() == [1, 2, 3, "x"]
    assert part.matrix("F+")[0][0, 2] == 1
    assert gb.cluster([("1", "2")], write("1,2\n")).nodes.tolist() == ["1", "2"]


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#REF!"])
@pytest.mark.parametrize("header", ["", "source,target\n"])
@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.filterwarnings("ignore::gpu_bipolar.EvidenceWarning")
def test_a_spreadsheet_error_is_no_comment(write, cell, header, place):
    rows = ["1,2", "2,3", "3,4", "4,1"]
    rows.insert(place, f"{cell},3")
    assert cell in list(gb.read(write(header + "\n".join(rows))).nodes)
