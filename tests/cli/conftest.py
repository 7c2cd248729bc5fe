import pytest

from tests.internals import exit_code
from tests.samples import TRIANGLES

EDGES = "source,target,weight\n" + "".join(f"{a},{b},{w}\n" for a, b, w in TRIANGLES)
ANSWER = "node,community\na,0\nb,0\nc,0\nd,1\ne,1\nf,1\n"


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd, write):
    """Run a command in this process, beside a few files."""
    monkeypatch.chdir(tmp_path)
    write(EDGES)
    write("c,d,5\na,b,1\n", "likes.csv")
    write("a,c\nd,f\n", "feuds.csv")
    write("node,weight\na,0.1\nb,0.3\n", "skill.csv")

    def run(line, code=0):
        assert exit_code(*line.split()) == code
        return capfd.readouterr()

    return run
