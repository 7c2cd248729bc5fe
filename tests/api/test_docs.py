"""Every example in the docstrings, the manual and examples/ runs and prints what it shows."""

import doctest
import inspect
import re
import shlex
import shutil

import pytest

import gpu_bipolar as gb
import gpu_bipolar.scanpy
import gpu_bipolar.sklearn
from tests.conftest import ROOT
from tests.samples import command, python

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
    assert public.__name__ in (ROOT / "docs" / "reference.md").read_text()


@each_page
def test_the_manual(page):
    text = page.read_text()
    assert not failures("\n".join(re.findall(r"```pycon\n(.*?)```", text, re.S)), page.name)
    for block in re.findall(r"```console\n(.*?)```", text, re.S):
        for line, shown in re.findall(r"\$ gpu-bipolar (.*)\n([^$]*)", block.replace("\\\n", "")):
            assert command(*shlex.split(line)).stdout.startswith(shown.partition("...")[0])
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_readmes_first_command_finds_the_four_pairs():
    line = re.search(r"bin/gpu-bipolar (.*)", PAGES[0].read_text())[1]
    assert command(*line.split()).stdout.split()[1:] == [f"{n + 1},{n // 2}" for n in range(8)]


def test_from_node_data():
    lines = python("examples/from_node_data.py").stdout.splitlines()
    assert lines[1:] == ["r01 r10 r11 r12", "r02 r03 r04 r05", "r06 r07 r08 r09"]


def test_through_time():
    assert python("examples/through_time.py").stdout.splitlines() == [
        "February: born [3], gone [], moved ['d']",
        "March: born [], gone [2], moved ['i', 'j']",
    ]


def test_picture(tmp_path):
    assert python("examples/picture.py").stdout.endswith("all 1.00\n")
    assert (tmp_path / "matrices.png").read_bytes().startswith(b"\x89PNG")
