"""Commands under a scheduler: events, typed tables, job files, logs and dry runs."""

import json
import re
import signal
import subprocess
import sys

import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar._cli import flags
from gpu_bipolar._common import locations
from tests.cli.conftest import ANSWER
from tests.samples import TRIANGLES

EVENTS = """account,device,card,time
a,d1,c1,2024-03-01
b,d1,c1,2024-03-01
c,d1,,2024-03-02
d,d2,c2,2024-03-02
e,d2,c2,2024-03-03
f,d3,c2,2024-03-04
"""
BY = "--node account --by device --by card"
LOG_LINE = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ (reading|clustering|writing|done): \S.*"


@pytest.fixture(autouse=True)
def _files(write, monkeypatch):
    monkeypatch.setattr(locations, "_hidden", {})
    write(EVENTS, "events.csv")
    kinds = ["call", "call", "text", "text", "call", "text", "call"]
    rows = [f"{a},{b},{kind},{w}" for (a, b, w), kind in zip(TRIANGLES, kinds, strict=True)]
    write("\n".join(["from,to,kind,weight", *rows, "a,b,like,", "c,d,block,-1"]), "typed.csv")


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("command", ["detect", "cluster"])
def test_a_table_of_events(cli, tmp_path, command):
    done = cli(f"{command} events.csv {BY} --describe d.csv --report r.html --explain a")
    assert done.out == ANSWER
    assert "device = d1: 3 here and 0 elsewhere" in (tmp_path / "d.csv").read_text()
    assert "card = c2: 3 here" in (tmp_path / "r.html").read_text()
    assert "shares d1 with 2 of them" in done.err
    assert "no graph" not in done.err + (tmp_path / "r.html").read_text()
    assert cli(f"{command} events.csv {BY} --until 2024-03-02").out == "node,community\na,0\nb,0\n"


def test_a_result_from_events_says_how_to_repeat_it(cli):
    cli(f"cluster events.csv {BY} --since 2024-03-02 -o r.json")
    stored = gb.load("r.json")
    again = eval(stored._provenance["code"])
    assert again.communities() == stored.communities() == [set("def"), {"c"}]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("detect events.csv --by device", "needs `node`"),
        ("detect events.csv --node account", "needs `node`"),
        (f"detect {BY}", "need the table of events"),
        (f"detect events.csv {BY} --weight card", "--weight is for a table of edges"),
        (f"detect events.csv {BY} --layer card", "--layer is for a table of edges"),
        ("detect --negative feuds.csv", "there is no graph"),
        ("detect --positive likes.csv --layer kind", "--layer needs the table"),
    ],
)
def test_what_cannot_be_meant_is_refused(cli, line, cause):
    assert cause in cli(line, 2).err


def test_one_period_for_a_timed_and_a_plain_file(cli):
    done = cli(f"detect events.csv {BY} --time time --since 2024-03-02 --positive likes.csv")
    assert "likes.csv has no column time, so all its rows count" in done.err


def test_the_period_spares_a_matrix_and_certain_pairs(cli, write):
    write(",a,b,c\na,0,1,0\nb,1,0,0\nc,0,0,0\n", "matrix.csv")
    write("source,target,time\na,f,2020-01-01\n", "same.csv")
    line = f"cluster events.csv {BY} --since 2024-03-01 --positive matrix.csv --must-link same.csv"
    facts = json.loads(cli(f"{line} --json").out)
    labels = dict(zip(*facts["columns"].values(), strict=True))
    assert (list(labels), labels["a"], facts["warnings"]) == (list("abcdef"), labels["f"], [])


def test_a_typed_table(cli):
    line = "cluster typed.csv --layer kind --graph-layer call --graph-layer text"
    assert cli(line).out == ANSWER
    both = json.loads(cli(f"{line} --positive like --negative block --bipolar-op mean --json").out)
    assert both["columns"]["community"] == [0, 0, 0, 1, 1, 1]
    assert both["warnings"] == []
    quiet_day = cli(f"{line} --graph-layer mail --negative report --negative block --positive like")
    assert quiet_day.out == ANSWER
    assert "has no rows of the layer 'mail', 'report'" in quiet_day.err
    assert "cannot read reports.csv" in cli(f"{line} --negative reports.csv", 2).err
    assert cli("detect typed.csv --layer kind --positive call --positive text").out == ANSWER


def test_a_kind_with_only_some_weights_is_refused(cli, write):
    write("from,to,kind,weight\na,b,graph,2\nb,c,graph,\n", "typed.csv")
    assert "line 3: column weight is empty" in cli("cluster typed.csv --layer kind", 2).err


def test_run_takes_every_option(cli, write):
    assert {flag.name for flag in (*flags.CLUSTER, *flags.DETECT)} < {f.name for f in flags.RUN}
    job = 'graph = { path = "events.csv", since = 2024-03-04 }\nnode = "account"\nby = "device"\n'
    write(job + "seed = 3\npolish = true\n", "job.toml")
    plain = json.loads(cli("run job.toml --json").out)
    assert (plain["nodes"], plain["seed"], plain["options"]["polish"]) == (1, 3, True)
    line = "run job.toml --json --since 2024-03-01 --seed 0 --no-polish --by card --by device"
    changed = json.loads(cli(line).out)
    assert (changed["nodes"], changed["seed"], changed["options"]["polish"]) == (6, 0, False)
    assert list(changed["shares"]) == ["card", "device"]
    write('command = "detect"\ngraph = "edges.csv"\n', "job.toml")
    assert "detect has no --gamma" in cli("run job.toml --gamma 0.2", 2).err


def test_variables_in_a_job_file(cli, write, monkeypatch, tmp_path):
    write('graph = "${NAME}.csv"\nseed = "${SEED}"\noutput = "$${x}-${SEED}.json"\n', "job.toml")
    monkeypatch.delenv("NAME", raising=False)
    monkeypatch.setenv("SEED", "7")
    assert "the environment variable NAME is not set" in cli("run job.toml", 2).err
    cli("run job.toml --graph edges.csv")
    monkeypatch.setenv("NAME", "edges")
    cli("run job.toml")
    assert gb.load(tmp_path / "${x}-7.json").seed == 7


def test_secrets_stay_out_of_logs_and_results(cli, write, monkeypatch, tmp_path):
    secret = "s3cr3t+x"
    monkeypatch.setenv("SHARE_TOKEN", secret)
    (tmp_path / secret).mkdir()
    write(EVENTS, f"{secret}/events.csv")
    job = 'graph = "${SHARE_TOKEN}/events.csv"\nnode = "account"\nby = ["device"]\njson = true\n'
    write(job + 'output = "r.json"\nreport = "r.html"\n', "job.toml")
    runs = [cli("run job.toml"), cli("run job.toml --dry-run"), cli("run job.toml --by nope", 2)]
    write(job + 'seed = "${SHARE_TOKEN}"\n', "job.toml")
    runs.append(cli("run job.toml", 2))
    files = [(tmp_path / name).read_text() for name in ("r.json", "r.html")]
    assert secret not in "".join([*files, *(text for run in runs for text in run)])
    assert "${SHARE_TOKEN}/events.csv" in files[0]


def test_a_dry_run_shows_the_plan_and_writes_nothing(cli, tmp_path):
    before = names_in(tmp_path)
    line = f"detect events.csv {BY} -o r.csv --checkpoint steps --state kept --dry-run"
    plan = json.loads(cli(f"{line} --json --backend numpy").out)
    assert (plan["nodes"], plan["backend"]) == (6, "numpy")
    assert plan["inputs"]["card"]["missing_cells"] == 1
    assert plan["estimated_memory"] >= plan["peak_memory"] / 2 > 0
    assert plan["outputs"] == {"output": "r.csv", "checkpoint": "steps", "state": "kept"}
    assert re.search(r"input device +role positive;.*\nestimated memory", cli(line).out, re.S)
    assert names_in(tmp_path) == before


@pytest.mark.parametrize("dry", ["", "--dry-run"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--describe d.csv --attributes missing.csv", "cannot read missing.csv"),
        ("--describe d.csv --attributes strangers.csv", "strangers.csv"),
        ("--describe d.csv --sort-by age", "cannot sort by 'age'"),
        ("--explain nobody", "no node 'nobody'"),
        ("--aligned-to strangers.csv", "strangers.csv"),
        ("--initial strangers.csv", "initial names 2 nodes"),
        ("--report nowhere/r.html", "cannot write"),
        ("--checkpoint edges.csv/steps", "edges.csv/steps"),
    ],
)
def test_a_fault_is_found_before_the_run(cli, write, tmp_path, options, cause, dry):
    write("node,team\nx,red\ny,blue\n", "strangers.csv")
    failure = json.loads(cli(f"cluster edges.csv -o r.csv --json {options} {dry}", 2).out)
    assert cause in failure["error"]
    assert failure["stage"] in (None, "reading")
    assert not (tmp_path / "r.csv").exists()


def test_a_fault_in_a_view_does_not_cost_the_result(cli, tmp_path):
    assert "level" in cli("cluster edges.csv -o r.csv --describe d.csv --level 9", 2).err
    assert (tmp_path / "r.csv").read_text() == ANSWER


def test_the_log_has_few_lines_each_with_a_time_and_a_stage(cli, write):
    for day in range(40):
        write(EVENTS, f"day-{day}.csv")
    done = cli(f"detect day-*.csv {BY} --max-shared 2 --json")
    lines = done.err.splitlines()
    assert all(re.fullmatch(LOG_LINE, line) for line in lines)
    assert len(lines) < 25
    facts = json.loads(done.out)
    assert list(facts["stages"]) == ["reading", "clustering", "writing"]
    assert sum(facts["stages"].values()) == pytest.approx(facts["seconds"], abs=0.5)
    assert facts["peak_memory"] > 10**7


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("cluster missing.csv --json", 2, "missing.csv"),
        ("cluster edges.csv --json --seed x", 2, "--seed"),
        ("cluster edges.csv --json --no-such-flag", 2, "--no-such-flag"),
        ("run job.toml", 2, "gama"),
        ("sweep edges.csv --gamma 7 --json", 2, "gamma"),
        ("update nowhere --json", 2, "holds no state"),
    ],
)
def test_json_tells_of_a_failure(cli, write, line, code, cause):
    write('graph = "edges.csv"\njson = true\ngama = 1\n', "job.toml")
    failure = json.loads(cli(line, code).out)
    assert failure["exit_code"] == code
    assert cause in failure["error"]


def test_json_tells_of_a_fault_of_ours(cli, monkeypatch):
    monkeypatch.setattr(gb.Partition, "save", lambda *_, **__: 1 / 0)
    done = cli("cluster edges.csv -o r.csv --json", 1)
    assert "Traceback" in done.err
    assert (json.loads(done.out)["stage"], "ZeroDivision" in done.out) == ("writing", True)


@pytest.mark.slow
def test_json_tells_of_a_signal(tmp_path):
    sparse.save_npz(tmp_path / "graph.npz", planted(2000)[0])
    line = [sys.executable, "-m", "gpu_bipolar", "cluster", "graph.npz", "--restarts", "99999"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*line, "--json"], cwd=tmp_path, text=True, **pipes) as process:
        assert any(" clustering: " in text for text in process.stderr)
        process.terminate()
        failure = json.loads(process.communicate(timeout=60)[0])
    assert (failure["exit_code"], failure["stage"]) == (128 + signal.SIGTERM, "clustering")
