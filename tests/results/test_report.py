"""The page that explains a result, as a browser shows it."""

import html
import re
import shutil
import warnings

import networkx as nx
import numpy as np
import pytest

import gpu_bipolar as gb
from benchmarks.graphs import planted, random_pairs
from tests.conftest import ROOT, lacking
from tests.samples import (
    HANDLES,
    THIRDS,
    THIRDS_GRAPH,
    TRIANGLES,
    assert_same_result,
    command,
    lines,
    nested_groups,
    quiet,
)

OWN_SCRIPT = (ROOT / "gpu_bipolar/_results/report/explorer.js").read_text("utf-8")
HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=//127.0.0.1:9/a>',
    "</title></text><image href=x>",
    "{{ 7 * 7 }}{% raw %}",
    "</style><link rel=x href=y>",
    "&lt;b&gt; \u202e\x00 \ud800",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        lacking("there is no Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        # It can look up no name, so it reaches no other machine.
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        yield driver.chromium.launch(executable_path=program, args=offline)


def hostile_result():
    names = dict(zip("abcdef", HOSTILE, strict=True))
    edges = [(names[a], names[b], weight) for a, b, weight in TRIANGLES]
    graph = nx.Graph()
    graph.add_weighted_edges_from(edges)
    source = nx.Graph([(HOSTILE[0], HOSTILE[5]), (HOSTILE[1], "<b onclick=x>")])
    with warnings.catch_warnings(action="ignore"):
        return gb.cluster(graph, {HOSTILE[0]: source}, {HOSTILE[1]: graph}, polish=True)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["page", "page without its policy", "short"])
def test_hostile_names_stay_text(browser, tmp_path, form):
    part, path = hostile_result(), tmp_path / "result.html"
    part.report(path, {node: {HOSTILE[3]: HOSTILE[0]} for node in part.nodes})
    if form != "page":
        html = part._repr_html_() if form == "short" else path.read_text("utf-8")
        path.write_text(html.replace("Content-Security-Policy", "none"), "utf-8")
    page, events = browser.new_page(), []
    for kind in ("dialog", "pageerror", "console"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda request: events.append(request.url))
    page.goto(path.as_uri(), wait_until="networkidle")
    if form != "short":
        page.fill("#search", "<")
        page.click("#matches a")
        assert page.locator("#matches li").count() == 5
    assert events == [path.as_uri()]
    assert not page.query_selector("img, image, [onclick], [src], link[rel=x]")
    assert [script.text_content() for script in page.query_selector_all("script")] == (
        [] if form == "short" else [OWN_SCRIPT]
    )
    shown = page.inner_text("body")
    assert all(name in shown for name in HOSTILE[:5])
    assert "<b onclick=x>" in part.warnings[0] and part.warnings[0] in shown


@pytest.mark.slow
def test_a_reader_finds_a_node_and_walks_down_the_tree(browser, tmp_path):
    edges = [(f"Né{a}", f"Né{b}") for a, b in np.argwhere(nested_groups()[0])]
    part = gb.cluster(edges, leaf_size=10)
    part.report(tmp_path / "result.html")
    tree = part.tree().to_pandas()
    page = browser.new_page()
    page.goto((tmp_path / "result.html").as_uri())
    page.fill("#search", "NE\u030117")
    path = tree[tree.node == "Né17"].community.tolist()
    assert page.inner_text("#matches li") == "Né17 is in " + " › ".join(map(str, path))
    page.click(f"svg a[href='#community{path[0]}']")
    page.click(f"#branch a[href='#community{path[1]}']")
    page.wait_for_selector("#branch h3:text('All 10 members')")
    members = page.locator("#branch p bdi").all_inner_texts()
    assert sorted(members) == sorted(tree[tree.community == path[1]].node)
    page.go_back()
    page.wait_for_selector("#branch h3:text('All 40 members')")
    page.fill("#search", "nobody")
    assert page.inner_text("#matches") == "No node on this page matches."


def test_the_page_tells_if_it_lacks_nodes(tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_bipolar._results.report.explorer._MOST_NODES", 12)
    assert "holds only 12 of the 30 nodes" in text_of(gb.cluster(THIRDS_GRAPH), tmp_path)


def test_the_map_leaves_out_a_source_that_was_set_aside(tmp_path):
    graph = planted(10_000)[0]
    with quiet():
        part = gb.detect(graph, negative={"noise": random_pairs(graph.shape[0], 3000)})
    assert part.strengths["noise"] == 0
    part.report(tmp_path / "result.html")
    assert 'class="negative"' not in (tmp_path / "result.html").read_text("utf-8")


def text_of(part, tmp_path):
    part.report(tmp_path / "result.html")
    return " ".join(re.sub("<[^>]*>", " ", (tmp_path / "result.html").read_text("utf-8")).split())


def test_it_tells_where_sources_disagree(tmp_path):
    sources = {"friends": [("a", "b", 0.3), ("c", "e", 0.1)]}, {"foes": [("d", "f"), ("a", "e")]}
    text = text_of(gb.cluster(TRIANGLES, *sources, objective="signed", gamma=0.9, seed=4), tmp_path)
    assert re.search(r"friends together \S+ 75.0%", text)
    assert re.search(r"friends It links .*: 0 and 1 \(25.0%\)\. Its heaviest .*: c – e", text)
    assert re.search(r"foes It separates .*: 1 \(50.0%\)\. Its heaviest .*: d – f", text)
    assert "Edges inside c 0" in text
    assert "gamma=0.9" in text and "seed=4" in text and f"gpu-bipolar {gb.__version__}" in text


def test_warnings_of_reading_are_kept_and_saved(tmp_path, write):
    with pytest.warns(gb.EvidenceWarning):
        network = gb.read(write("source,target,height\n1,2,7\n2,3,9\n"))
    gb.cluster(network).save(tmp_path / "a.json")
    assert "height" in text_of(gb.load(tmp_path / "a.json"), tmp_path)


def test_its_size_has_a_bound(tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_bipolar._results.evidence._SAMPLED", 0)
    part = gb.cluster(planted(50_000)[0], resolution=300)
    part.nodes = np.array([f"{node}" + "<" * 5000 for node in part.nodes], object)
    assert "even sample" in text_of(part, tmp_path)
    assert (tmp_path / "result.html").stat().st_size < 200_000


@pytest.mark.parametrize(
    "graph", [np.zeros((0, 0)), np.zeros((3, 3)), np.eye(200), -np.ones((2, 2))]
)
def test_degenerate_results(graph, tmp_path):
    assert f"{len(graph)} nodes in" in text_of(gb.cluster(graph), tmp_path)


@pytest.mark.slow
def test_the_flag(tmp_path):
    graph = ROOT / "examples" / "office" / "graph.csv"
    command("detect", graph, "--report", tmp_path / "a.html")
    assert "8 nodes in" in (tmp_path / "a.html").read_text("utf-8")
    refused = command("cluster", graph, "--report", tmp_path / "a.pdf", check=False)
    assert (refused.returncode, refused.stdout) == (2, "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["detect", "cluster"])
def test_the_page_tells_how_to_repeat_the_run(tmp_path, write, name, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(lines(["a", "b", "calls"], *((HANDLES[a], HANDLES[b], a + 1) for a, b in THIRDS_GRAPH)))
    people = zip(np.arange(30) % 7, HANDLES, THIRDS * 2.5, strict=True)
    write(lines(["floor", "handle", "pay"], *people), "people.csv")
    write(lines(["node", "group"], *zip(HANDLES, np.arange(30) // 5, strict=True)), "clubs.csv")
    write(lines(*zip(HANDLES[::-1])), "nodes.txt")
    command(
        *(name, "edges.csv", "--weight", "calls", "--features", "people.csv", "--seed", "3"),
        *("--positive-measure", "memberships=clubs.csv", "--nodes", "nodes.txt"),
        *("-o", "result.json", "--report", "page.html"),
    )
    page = (tmp_path / "page.html").read_text()
    assert "<th>Features</th><td><bdi>people.csv" in page
    assert "ids from handle; numbers floor, pay" in page
    names = {}
    with quiet():
        exec(html.unescape(re.search("<pre>(.*?)</pre>", page, re.S)[1]), names)
    assert_same_result(names["part"], gb.load("result.json"))


@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
def test_the_page_leads_with_whether_the_result_stands_out(tmp_path, find):
    with quiet():
        random, real = find(random_pairs(1000, 4000)), find(planted(10_000)[0])
    assert "Communities These communities do not stand out" in text_of(random, tmp_path)
    assert "Communities These communities stand out" in text_of(real, tmp_path)
    assert "By chance" not in text_of(real, tmp_path)


def test_hostile_traits_stay_text(tmp_path):
    attributes = {node: {HOSTILE[3]: HOSTILE[node // 10]} for node in range(30)}
    gb.cluster(THIRDS_GRAPH).report(tmp_path / "result.html", attributes)
    page = (tmp_path / "result.html").read_text("utf-8")
    assert not re.search("<(script|img|image)", page.replace(f"<script>{OWN_SCRIPT}</script>", ""))
    assert f"{HOSTILE[3]} = {HOSTILE[0]}: 100%, against 33% overall" in html.unescape(page)
