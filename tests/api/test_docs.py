"""Every example in the docstrings, the manual and examples/ runs and prints what it shows."""

import doctest
import inspect
import os
import re
import shlex
import shutil
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import gpu_bipolar as gb
import gpu_bipolar.scanpy
import gpu_bipolar.sklearn
from gpu_bipolar._io.registry import FORMATS, MEANINGS, NODE_READERS, Format, load_reader
from tests import interface
from tests.conftest import ROOT
from tests.samples import command, nested_groups, python

PUBLIC = [
    getattr(module, name)
    for module in (gb, gb.measures, gpu_bipolar.scanpy, gpu_bipolar.sklearn)
    for name in module.__all__
    if callable(getattr(module, name))
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def failures(text, name):
    examples = doctest.DocTestParser().get_doctest(text, {"gb": gb}, name, name, 0)
    return doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_docstrings(public):
    methods = [
        value
        for name, value in vars(public).items()
        if inspect.isfunction(value)
        and name[0] != "_"
        and value.__module__.startswith("gpu_bipolar")
    ]
    for documented in (public, *methods):
        assert ">>>" in documented.__doc__ or inspect.isclass(documented)
        assert not failures(documented.__doc__, documented.__name__)


def test_the_quick_start():
    assert ">>>" in gb.__doc__
    assert not failures(gb.__doc__, "gpu_bipolar")


def test_the_reference_has_the_declared_options():
    """After a change, `python -m tests.interface --options` prints the new table."""
    assert interface.option_table() in (ROOT / "docs" / "reference.md").read_text()


def code_spans(text):
    """Give whatever stands between backticks, without any arguments."""
    return {span.partition("(")[0] for span in re.findall(r"`([^`\n]+)`", text)}


def test_the_reference_lists_exactly_the_public_names():
    tables = (ROOT / "docs" / "reference.md").read_text().split("\n\n| Name |")[1:]
    names, attributes = (table.partition("\n\n")[0].splitlines()[2:] for table in tables)
    listed = set().union(*(code_spans(row.split("|")[1]) for row in names))
    adapters = {
        f"{module.__name__.removeprefix('gpu_bipolar.')}.{name}"
        for module in (gpu_bipolar.scanpy, gpu_bipolar.sklearn)
        for name in module.__all__
    }
    assert listed == (set(gb.__all__) - {"__version__"}) | adapters
    (measures,) = (row for row in names if row.startswith("| `measures` |"))
    assert code_spans(measures.split("|")[2]) == set(gb.measures.__all__)
    part = gb.cluster([(0, 1)])
    public = {name for name in dir(part) if not name.startswith("_")}
    assert set().union(*(code_spans(row.split("|")[1]) for row in attributes)) == public


def test_the_format_option_offers_what_the_registry_holds():
    assert set(get_args(Format)) == {*MEANINGS, *FORMATS} - {"edge dicts"}
    readers = [*NODE_READERS, *(entry.reader for entry in FORMATS.values())]
    assert all(callable(load_reader(reader)) for reader in readers)


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@each_page
def test_the_manual(page):
    text = page.read_text()
    assert not failures("\n".join(re.findall(r"```pycon\n(.*?)```", text, re.S)), page.name)
    for block in re.findall(r"```console\n(.*?)```", text, re.S):
        for line, shown in re.findall(r"\$ gpu-bipolar (.*)\n([^$]*)", block.replace("\\\n", "")):
            assert command(*shlex.split(line)).stdout.startswith(shown.partition("...")[0])
    for link, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


def test_the_readmes_first_command_finds_the_four_pairs():
    line = re.search(r"bin/gpu-bipolar (.*)", PAGES[0].read_text())[1]
    done = command(*line.split())
    assert done.stdout.split()[1:] == [f"{n + 1},{n // 2}" for n in range(8)]
    assert "warning" not in done.stderr
    assert "8 nodes in 4 communities, with signed modularity 0.3976" in done.stderr


@pytest.mark.slow
def test_the_papers_example():
    found = [line[33:] for line in python("examples/paper_example.py").stdout.splitlines()]
    halves, pairs = "[1, 2, 3, 4] [5, 6, 7, 8]", "[1, 2] [3, 4] [5, 6] [7, 8]"
    assert found == [halves, halves, pairs, pairs, halves]


@pytest.mark.slow
def test_the_papers_tables_need_no_data():
    arguments = "-m", "benchmarks.paper_tables", "--runs", "1", "--generator", "degree"
    printed = python(*arguments, cwd=ROOT, env=os.environ | {"GPU_BIPOLAR_DATA": "absent"}).stdout
    assert "| 1 | 1.0000 (1.0000) |" in printed
    assert "printed 0.9822" in printed


@pytest.mark.slow
def test_from_node_data():
    lines = python("examples/from_node_data.py").stdout.splitlines()
    assert lines[1:] == ["r01 r10 r11 r12", "r02 r03 r04 r05", "r06 r07 r08 r09"]


@pytest.mark.slow
def test_through_time():
    assert python("examples/through_time.py").stdout.splitlines() == [
        "February: born [3], gone [], moved ['d']",
        "March: born [], gone [2], moved ['i', 'j']",
    ]


@pytest.mark.slow
def test_bitcoin_by_month(write):
    ratings = write("1,2,5,0\n3,4,5,0\n2,3,-5,0\n5,6,5,3000000\n")
    printed = python("examples/bitcoin_by_month.py", str(ratings)).stdout
    assert re.fullmatch(r"1970-02: 6 traders, quality .*, {'birth': 1}\n", printed)


@pytest.mark.slow
def test_graphrag(tmp_path):
    ends = np.argwhere(np.triu(nested_groups()[0]))
    table = pd.DataFrame(ends, columns=["source", "target"]).astype(str).radd("ENTITY ")
    table = table.assign(id=table.index.astype(str), weight=1.0, combined_degree=7)
    table.to_parquet(tmp_path / "relationships.parquet")
    files = [str(tmp_path / f"{name}.parquet") for name in ("relationships", "communities")]
    python("examples/graphrag.py", *files)
    communities = pd.read_parquet(files[1])
    assert communities["size"].tolist() == [40] * 4 + [10] * 16
    assert communities.parent.value_counts().to_dict() == dict.fromkeys(range(-1, 4), 4)
    inside = ends[:, 0] // 40 == ends[:, 1] // 40
    assert communities.relationship_ids[:4].map(len).sum() == inside.sum()


@pytest.mark.slow
def test_the_nightly_job(tmp_path):
    python("examples/rings/make_events.py")
    job = (ROOT / "examples" / "rings" / "nightly.toml").read_text().splitlines()
    shown = re.search(r"```toml\n(.*?)```", (ROOT / "docs" / "events.md").read_text(), re.S)[1]
    assert set(shown.splitlines()) <= set(job)
    night = os.environ | {"DATA": str(tmp_path), "SINCE": "2024-03-02", "UNTIL": "2024-04-01"}
    assert "(10 in all)" in command("run", "examples/rings/nightly.toml", env=night).stdout
    earlier = "--aligned-to", "communities-2024-04-01.parquet"
    command("run", "examples/rings/nightly.toml", *earlier, env=night | {"UNTIL": "2024-04-02"})
    assert gb.load("communities-2024-04-02.parquet").moved.tolist() == []
    assert pd.read_csv("groups-2024-04-02.csv")["size"][:10].between(10, 12).all()
    assert "share most" in (tmp_path / "report-2024-04-02.html").read_text()


@pytest.mark.slow
def test_matching_records():
    assert python("examples/matching_records.py").stdout.splitlines() == [
        "Corner Bakery, 12 Mill Rd | Corner Bakery, 12 Mill Road",
        "Harbour Books, 3 Quay Street | The Old Bookshop, 3 Quay St",
        "Zinia Florists, 77 Park Ave | Zinnia Florist, 77 Park Avenue",
        "Corner Bakery, 48 Hill Road",
        "Tilda's Hardware, 5 Station Square",
    ]


@pytest.mark.slow
def test_picture(tmp_path):
    assert python("examples/picture.py").stdout.endswith("all 1.00\n")
    assert (tmp_path / "matrices.png").read_bytes().startswith(b"\x89PNG")
