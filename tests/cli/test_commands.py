"""The command line, as a user runs it."""

import inspect
import json
import os
import pty
import re
import signal
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar._cli import flags
from tests import interface
from tests.cli.conftest import ANSWER, EDGES
from tests.samples import THIRDS_GRAPH, TRIANGLES, assert_same_result, command, lines, python


@pytest.mark.slow
def test_csv_on_standard_output_and_the_rest_on_standard_error():
    done = command("cluster", "-", input=EDGES)
    assert done.stdout == ANSWER
    assert "6 nodes in 2 communities" in done.stderr
    assert "averaged" not in done.stderr
    assert (
        "directions of a pair averaged" in command("cluster", "-", input=EDGES + "b,a,2\n").stderr
    )
    assert "\x1b" not in done.stderr
    assert command("cluster", "-", "-q", input=EDGES).stderr == ""


def test_options_reach_the_library(cli):
    out = cli(
        """cluster edges.csv --positive likes.csv --negative feuds.csv -o r.json --json
        --positive-measure sugeno=skill.csv --gamma 0.2 --no-balance --negative-op max
        --bipolar-op owa:1,3 --negation yager:2 --method leiden --restarts 2 --polish --seed 5
        --resolution 1.2 --backend cpu --threads 1 --symmetrize max"""
    ).out
    expected = gb.cluster(
        "edges.csv",
        ["likes.csv", gb.measures.read("sugeno", "skill.csv")],
        "feuds.csv",
        gamma=0.2,
        balance=False,
        negative_op="max",
        bipolar_op="owa:1,3",
        negation="yager:2",
        method="leiden",
        restarts=2,
        polish=True,
        seed=5,
        resolution=1.2,
        symmetrize="max",
    )
    assert_same_result(gb.load("r.json"), expected)
    summary = json.loads(out)
    assert (summary["options"], summary["quality"], summary["output"]) == (
        expected.options,
        expected.quality,
        "r.json",
    )


@pytest.mark.parametrize(
    ("function", "cli_command", "absent"),
    [
        (gb.cluster, flags.CLUSTER, {"theta"}),
        (gb.detect, flags.DETECT, set()),
        (gb.sweep, flags.SWEEP, set()),
        (gb.associated_graph, flags.SHAPLEY, set()),
        (gb.read, flags.INFO, {"data"}),
    ],
)
def test_options_have_the_same_names_and_defaults(function, cli_command, absent):
    declared = {flag.name: flag for flag in cli_command}
    for name, parameter in inspect.signature(function).parameters.items():
        if name not in {*absent, "client"}:
            assert declared[name].default in (parameter.default, None)


def test_json_without_a_file_holds_the_labels(cli):
    summary = json.loads(cli("cluster edges.csv --json").out)
    assert summary["columns"] == {"node": list("abcdef"), "community": [0, 0, 0, 1, 1, 1]}


def test_files_that_a_run_can_write(cli, tmp_path):
    assert (
        cli("cluster edges.csv -o c.csv --summary s.csv --plot p.png --plot-kind matrices").out
        == ""
    )
    assert (tmp_path / "c.csv").read_text() == ANSWER
    assert (tmp_path / "s.csv").read_text().splitlines()[1] == "0,3,edges.csv,4.5,0.25,0,0"
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert cli("cluster edges.csv --initial c.csv --restarts 2 --details").out.startswith(
        "node,community,stability\n"
    )


def test_a_long_table(cli, write):
    rows = [f"{a},{b},{w},graph" for a, b, w in TRIANGLES] + [
        "c,d,5,positive-likes",
        "a,b,1,positive-likes",
        "a,f,1,other",
    ]
    write("\n".join(["source,target,weight,kind", *rows]), "long.csv")
    expected = cli("cluster edges.csv --positive likes.csv --gamma 0.1").out
    by_name = cli("cluster long.csv --layer kind --gamma 0.1")
    assert by_name.out == expected != ANSWER
    assert "other have no role" in by_name.err
    assert (
        cli("cluster long.csv --layer kind --positive positive-likes --gamma 0.1").out == expected
    )
    assert "no rows of the layer 'like'" in cli("cluster long.csv --layer kind --positive like").err
    assert "no layer 'Other'" in cli("cluster long.csv --layer kind --positive Other", 2).err
    assert json.loads(cli("info long.csv --layer kind --json").out)["layers"]["other"] == {
        "nodes": 2,
        "pairs": 1,
    }


def test_a_job_file(cli, tmp_path, write):
    write("5;d;c\n1;b;a\n", "backwards.csv")
    (tmp_path / "jobs").mkdir()
    job = """
        version = 1
        graph = "../edges.csv"
        negative = ["../feuds.csv"]
        positive_measure = ["sugeno=../skill.csv"]
        gamma = 0
        bipolar-op = "mean"
        output = "result.json"
        [[positive]]
        path = "../backwards.csv"
        weight = 1
    """
    write(job.encode("utf-16"), "jobs/job.toml")
    cli("run jobs/job.toml")
    sources = ["likes.csv", gb.measures.read("sugeno", "skill.csv")]
    assert_same_result(
        gb.load("jobs/result.json"),
        gb.cluster("edges.csv", sources, "feuds.csv", gamma=0, bipolar_op="mean"),
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('graph = "edges.csv"\ngama = 1', "Did you mean 'gamma'"),
        ('graph = "edges.csv"\npolish = "yes"', "polish must be of type bool"),
        ('graph = {path = "edges.csv", wieght = 1}', "Did you mean 'weight'"),
        ('graph = "edges.csv"\npositive = [3]', "must be a path"),
        ("gamma = 1", "graph is missing"),
        ("graph = ", "line 1|end of document"),
        ("version = 2", "this release reads 1"),
    ],
)
def test_bad_job_files(cli, write, text, cause):
    write(text, "job.toml")
    error = cli("run job.toml", 2).err
    assert error.startswith("error: job.toml: ")
    assert any(part in error for part in cause.split("|"))


def test_sweep(cli, write):
    write(ANSWER, "truth.csv")
    lines = cli(
        "sweep edges.csv --positive likes.csv --gamma 0,1 --resolution 1 --resolution 2 "
        "--truth truth.csv --plot s.svg"
    ).out.splitlines()
    assert lines[0].endswith("gamma,resolution,quality,communities,largest,nmi")
    assert len(lines) == 5
    assert lines[3].endswith(",2,3,1")


def test_shapley(cli, write):
    write("a,1\nb,3\n", "w.csv")
    assert cli("shapley additive=w.csv").out == "node,shapley,stderr\na,0.25,0\nb,0.75,0\n"
    assert (
        cli("shapley power:2=w.csv --associated").out
        == "source,target,weight,stderr\na,b,0.1875,0\n"
    )
    assert (
        json.loads(cli("shapley power:2=w.csv --method sample --samples 50 --json").out)["samples"]
        == 50
    )


def test_info(cli):
    facts = json.loads(cli("info edges.csv --json").out)
    assert (facts["nodes"], facts["pairs"], facts["weight"], facts["delimiter"]) == (
        6,
        7,
        "weight",
        ",",
    )
    assert "pairs" in cli("info edges.csv").out


@pytest.mark.slow
def test_doctor(cli):
    backends = json.loads(cli("doctor --json").out)["backends"]
    assert backends["cpu"].startswith("ok")
    assert backends["numba"] == backends["cpu"]


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("cluster absent.csv", 2, "cannot read absent.csv"),
        ("cluster edges.csv --gamma 2", 2, "from 0 to 1"),
        ("cluster edges.csv --gama 1", 2, "No such option"),
        ("cluster edges.csv -o edges.csv", 2, "is an input"),
        ("cluster edges.csv -o nowhere/out.csv", 2, "missing or read-only"),
        ("cluster edges.csv -o out.xlsx", 2, "cannot tell the format"),
        ("cluster edges.csv --graph-layer x", 2, "needs --layer"),
        ("cluster - --positive -", 2, "only once"),
        ("cluster edges.csv --backend cuda --device 99", 3, "GPU"),
        ("cluster edges.csv -o /dev/full", 4, "No space"),
        ("sweep edges.csv --gamma x", 2, "takes numbers"),
        ("shapley skill.csv", 2, "KIND=FILE"),
        ("shapley sugeno=skill.csv --sign clip", 2, "--associated"),
    ],
)
def test_errors_and_exit_codes(cli, line, code, cause):
    printed = cli(line, code)
    assert cause.lower() in printed.err.lower().replace("cupy", "gpu")
    assert printed.out == ""


@pytest.mark.slow
@pytest.mark.parametrize("line", ["cluster -", "sweep -", "info -"])
def test_a_small_job_loads_no_large_library_that_it_can_do_without(line):
    script = """
import sys
from gpu_bipolar import __main__ as entry
assert entry._run() == 0
print({"pandas", "numba", "matplotlib", "cupy", "dask"} & set(sys.modules))
"""
    assert python("-c", script, *line.split(), input=EDGES).stdout.endswith("set()\n")


def test_no_traceback_for_bad_input():
    done = command("cluster", "-", input="a,b,1\nb,c,nan\n", check=False)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("error: standard input, line 2")
    assert "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_end_a_run_and_leave_no_output(tmp_path, number):
    sparse.save_npz(tmp_path / "graph.npz", planted(20_000)[0])
    line = [
        sys.executable,
        "-m",
        "gpu_bipolar",
        "cluster",
        "graph.npz",
        "--restarts",
        "99999",
        "-o",
        "out.csv",
    ]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any(" clustering: " in text for text in process.stderr)
        process.send_signal(number)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert [file.name for file in tmp_path.iterdir()] == ["graph.npz"]


def test_a_signal_during_a_write_removes_the_draft(tmp_path):
    script = """
import os, signal, time
from gpu_bipolar import __main__ as entry
from gpu_bipolar._common.atomic import replacing
def write():
    with replacing("out.csv"):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)
entry._run = write
entry.main()
"""
    assert python("-c", script, cwd=tmp_path, check=False).returncode == 143
    assert not list(tmp_path.iterdir())


def test_a_progress_bar_on_a_terminal(write):
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "gpu_bipolar", "cluster", write(EDGES)]
    done = subprocess.run(
        line, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    assert done.stdout.decode() == ANSWER
    assert b"\x1b[" in os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)


def test_a_closed_pipe_is_quiet(tmp_path):
    np.save(tmp_path / "edges.npy", np.arange(80_000).reshape(-1, 2))
    line = [
        sys.executable,
        "-m",
        "gpu_bipolar",
        "cluster",
        tmp_path / "edges.npy",
        "--format",
        "edges",
        "-q",
    ]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


@pytest.mark.parametrize("name", [name for name in interface.commands() if name])
def test_help_fits_one_screen_and_a_flag_shows_all(cli, name):
    short, full = (cli(f"{name} {flag}").out for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 24
    assert max(map(len, (short + full).splitlines())) <= 80
    assert "<" not in short + full
    options = {flag for parameter in interface.commands()[name].params for flag in parameter.opts}
    flags_only = {flag for flag in options if flag.startswith("-")} - {"--help-all"}
    assert flags_only <= set(re.findall(r"-[\w-]+", full))


@pytest.mark.slow
def test_flags_list_and_complete_their_choices(cli):
    assert "louvain | leiden" in " ".join(cli("cluster --help").out.split())
    typed = {"COMP_WORDS": "gpu-bipolar cluster x --method le", "COMP_CWORD": "4"}
    done = command(env=os.environ | typed | {"_GPU_BIPOLAR_COMPLETE": "complete_bash"})
    assert done.stdout.split() == ["leiden"]


@pytest.mark.slow
def test_detect_from_flags_and_from_a_job_file(cli, write, tmp_path):
    write(
        "who,age\n"
        + "".join(f"{n},{a}\n" for n, a in zip("abcdef", (7, 8, 9, 50, 52, 51), strict=True)),
        "ages.csv",
    )
    done = cli("detect edges.csv --features ages.csv --weight weight --memberships m.csv")
    assert done.out == ANSWER
    assert "resolution" in done.err
    assert "ages.csv: strength +" in done.err
    assert (tmp_path / "m.csv").read_text().startswith("node,community,probability\na,0,")
    write(
        'command = "detect"\ngraph = "edges.csv"\nfeatures = "ages.csv"\nn_communities = 2',
        "job.toml",
    )
    assert cli("run job.toml").out == ANSWER
    write('command = "detect"\ngraph = "edges.csv"\ngamma = 1', "job.toml")
    assert "unknown key 'gamma'" in cli("run job.toml", 2).err
    for more in (
        "--resolution auto",
        "--n-communities 2",
        "--features ages.csv --neighbours 2 --candidates all",
    ):
        assert cli(f"cluster edges.csv {more}").out == ANSWER
    assert '"auto", not' in cli("cluster edges.csv --resolution best", 2).err
    assert "needs --polish" in cli("cluster edges.csv --memberships m.csv", 2).err


def test_files_that_must_not_be_replaced(cli, write):
    write(ANSWER, "start.csv")
    assert "is an input" in cli("cluster edges.csv --initial start.csv -o start.csv", 2).err
    (locked := write("keep", "locked.csv")).chmod(0o444)
    assert "read-only" in cli("cluster edges.csv -o locked.csv", 2).err
    assert locked.read_text() == "keep"


def test_control_characters_in_names(cli, write, tmp_path):
    write("a\x1b[2J,b\x07\nb\x07,c\n", "odd.csv")
    assert "a\x1b[2J" in cli("cluster odd.csv --plot odd.svg").out
    assert ElementTree.parse(tmp_path / "odd.svg").getroot().tag.endswith("svg")
    write("a,b,\x1b[2J,d\na,b\nb,c\nc,d\n", "bad.csv")
    assert "\x1b" not in cli("cluster bad.csv --no-header", 2).err
    ours, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "gpu_bipolar", "cluster", "odd.csv"], stdout=terminal, check=True
    )
    assert rb"a\x1b[2J,0" in os.read(ours, 1000)


def test_a_note_is_said_once_for_all_its_files(cli):
    said = cli("cluster edges.csv --positive likes.csv --symmetrize max").err
    assert "edges.csv, likes.csv: each pair took the larger" in said


def test_a_deeply_nested_job_file(cli, write):
    write("graph = " + "[" * 5000, "job.toml")
    assert "nested" in cli("run job.toml", 2).err


def test_info_tells_how_node_data_is_understood(cli, write):
    rows = "".join(f"{n % 2},{node},{n}%,2020-01-1{n}\n" for n, node in enumerate("abcdef"))
    write("team_id,who,share,joined\n" + rows, "people.csv")
    write("id,team\na,red\nb,red\nc,blue\n", "teams.csv")
    assert json.loads(cli("info edges.csv --features people.csv --json").out)["features"] == {
        "rows": 6,
        "ids": "who",
        "numbers": ["share"],
        "dates": ["joined"],
        "categories": ["team_id"],
    }
    assert json.loads(cli("info teams.csv --json").out)["features"]["categories"] == ["team"]


def test_a_nightly_update(cli, write, tmp_path):
    write("source,target,weight\nc,e,9\nc,f,9\ng,a,2\n", "day-1.csv")
    cli("cluster edges.csv -o now.json")
    cli("cluster edges.csv --update now.json -o now.json --changes moves.csv")
    assert (tmp_path / "moves.csv").read_text() == "node,from,to\n"
    before = (tmp_path / "now.json").read_bytes()
    cli("cluster edges.csv absent.csv --update now.json -o now.json", 2)
    assert "an input" in cli("cluster edges.csv --update now.json --changes now.json", 2).err
    assert (tmp_path / "now.json").read_bytes() == before
    told = cli("cluster edges.csv day-*.csv --update now.json -o now.json --changes moves.csv").err
    assert "1 nodes moved; 0 communities are new, and 0 ended" in told
    assert (tmp_path / "moves.csv").read_text() == "node,from,to\nc,0,1\n"
    assert gb.load("now.json").labels.tolist() == [0, 0, 1, 1, 1, 1, 0]
    assert "--update" in cli("cluster edges.csv --changes moves.csv", 2).err


def test_a_new_run_keeps_the_ids(cli, write, tmp_path):
    write("node,community\na,7\nb,7\nc,4\nd,4\ne,4\nf,4\n", "now.csv")
    cli("cluster edges.csv --aligned-to now.csv -o now.csv --changes moves.csv")
    assert (tmp_path / "moves.csv").read_text() == "node,from,to\nc,4,7\n"
    assert gb.load("now.csv").labels.tolist() == [7, 7, 7, 4, 4, 4]
    assert "not both" in cli("detect edges.csv --aligned-to now.csv --update now.csv", 2).err
    assert "absent.csv" in cli("detect edges.csv --aligned-to absent.csv", 2).err


def test_run_replaces_the_paths_of_a_job(cli, write):
    write("x;y;calls;minutes\na;b;1;0\nb;c;1;0\n", "monday.csv")
    write("x;y;calls;minutes\nd;e;1;0\n", "tuesday.csv")
    write("node,community\na,5\nb,5\nc,5\n", "earlier.csv")
    graph = 'graph = {path = ["monday.csv"], weight = "calls"}\n'
    write(graph + 'output = "out.csv"\ncannot_link = "absent.csv"\n', "job.toml")
    write("d,e\n", "apart.csv")
    overrides = (
        "--graph monday.csv --graph tuesday.csv --update earlier.csv --cannot-link apart.csv"
    )
    printed = cli(f"run job.toml {overrides} -o -").out
    assert printed == "node,community,moved\na,5,0\nb,5,0\nc,5,0\nd,6,0\ne,7,0\n"
    write('command = "detect"\n' + graph, "job.toml")
    assert "has no --initial" in cli("run job.toml --initial earlier.csv", 2).err


@pytest.mark.parametrize("name", ["cluster", "detect"])
def test_pairs_that_must_or_must_not_be_together(cli, write, name):
    write("c,d\n", "same.csv")
    printed = cli(f"{name} edges.csv --must-link same.csv --cannot-link feuds.csv").out
    labels = dict(line.split(",") for line in printed.split())
    assert labels["a"] != labels["c"] == labels["d"] != labels["f"]


def test_describe_explain_and_compare(cli, write, tmp_path):
    write(lines(*THIRDS_GRAPH), "thirds.csv")
    write(lines(("id", "=team"), *((n, f"=1+{n // 10}") for n in range(30))), "teams.csv")
    line = "cluster thirds.csv -o a.csv --describe about.csv --attributes teams.csv --explain 9"
    assert "Moving to community 1 would cost" in cli(line).err
    header, first, *_ = (tmp_path / "about.csv").read_text().splitlines()
    assert header == "community,size,cohesion,members,traits"
    assert first.endswith(',"\'=team = =1+0: 100%, against 33% overall"')
    assert "has no node '99'" in cli("cluster thirds.csv --explain 99", 2).err
    assert "  =1+0 → 0: 10 nodes, 100% of" in cli("compare teams.csv a.csv").out
    facts = json.loads(cli("compare teams.csv a.csv --json").out)
    assert (facts["ami"], facts["f1"], facts["only_first"]) == (1, 1, [])
