"""Fill the templates. Every list is cut to a fixed length, so a page's size has a bound."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._common.atomic import replacing
from gpu_bipolar._common.earlier_releases import reworded
from gpu_bipolar._common.foreign import FilePath, GraphLike
from gpu_bipolar._common.node_ids import plain, printable
from gpu_bipolar._results.cohesion import Cohesion
from gpu_bipolar._results.describing import Description, describe
from gpu_bipolar._results.evidence import Evidence, block_weights, dissent, gather_evidence
from gpu_bipolar._results.layouts import colour_of, lay_out_map, lay_out_network
from gpu_bipolar._results.record import TOO_FEW_EDGES_NOTE, Record
from gpu_bipolar._results.report.explorer import explorer_of
from gpu_bipolar._results.saving import REPORT_ENDINGS, check_output
from gpu_bipolar._results.shared_values import Bonds

# How much the page shows of each thing. Origin: guesses, which keep it short.
_COMMUNITIES = 50
_SHORT_COMMUNITIES = 8
_TIGHTEST = 20
_MEMBERS = 6
_DOUBTFUL = 20
_DETAILED_LAYERS = 40
_MAPS = 6
_BLOCKS = 20
_DRAWN_NODES = 150
_DRAWN_EDGES = 1500
_SEARCHED = 1 << 16  # the first nodes, among which members are looked for before all others


def _text(value: object, most: int = 60) -> str:
    text = printable(str(plain(value))[: most + 1])
    if len(text) <= most:
        return text
    return text[: most - 1] + "…"


def _trait_text(trait: str) -> str:
    """Shorten the trait, but not the shares that follow it."""
    words, _, shares = trait.rpartition(": ")
    return f"{_text(words)}: {shares}"


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("gpu_bipolar._results.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "text": _text,
        "trait": _trait_text,
        "count": "{:,}".format,
        "percent": "{:.1%}".format,
        "colour": colour_of,
    }
    return templates


def _members(part: Record, labels: Integers, rank: int, size: int) -> list[object]:
    found = np.flatnonzero(labels[:_SEARCHED] == rank)
    if not (len(found) >= min(size, _MEMBERS)):
        found = np.flatnonzero(labels == rank)
    return list(part.nodes[found[:_MEMBERS]])


def _overview(part: Record, labels: Integers, ids: Integers, listed: int) -> dict[str, Any]:
    sizes = np.bincount(labels)
    rows = [
        {"id": ids[rank], "size": size, "members": _members(part, labels, rank, size)}
        for rank, size in enumerate(sizes[:listed].tolist())
    ]
    if part.sides is not None:
        firsts = np.bincount(labels, part.sides == 0)
        rows = [row | {"firsts": int(count)} for row, count in zip(rows, firsts, strict=False)]
    return {
        "part": part,
        "nodes": len(labels),
        "total": len(sizes),
        "alone": np.count_nonzero(sizes == 1),
        "communities": rows,
        "unlisted": int(sizes[listed:].sum()),
        "rated": not np.isnan(part.quality),
    }


def _layer(part: Record, layer: Evidence, labels: Integers, edges: Cohesion) -> dict[str, Any]:
    communities, pairs = dissent(layer, labels)
    return layer._asdict() | {
        "share": (part.shares or {}).get(layer.layer),
        "strength": (part.strengths or {}).get(layer.name),
        "inside": edges.shares_inside[layer.layer, layer.attracts],
        "communities": communities,
        "pairs": pairs,
    }


def _drawing(evidence: list[Evidence], labels: Integers) -> dict[str, Any]:
    places, _, edges = lay_out_network(evidence, labels)
    places = places - complex(places.real.min(), places.imag.min())
    places = 30 + 30j + places * min(540 / (max(places.real.max(), places.imag.max()) or 1), 90)
    points = np.column_stack([places.real, places.imag]).round(1)
    lines = [
        (kind, points[ends[:_DRAWN_EDGES]].reshape(-1, 4).tolist())
        for kind, (ends, _) in edges.items()
    ]
    return {"points": points.tolist(), "lines": lines, "corner": (points.max(0) + 30).tolist()}


def _shades(layer: Evidence, labels: Integers, count: int) -> Floats:
    """Shade each block by its weight for its pairs of nodes."""
    sizes = np.bincount(np.minimum(labels, count - 1))
    density = block_weights(layer.edges, labels, count) / np.outer(sizes, sizes)
    return np.sqrt(np.minimum(density / np.quantile(density[density > 0], 0.97), 1)).round(2)


def _doubts(part: Record, edges: Cohesion) -> dict[str, Any] | None:
    if part.confidence is not None:
        measure = "confidence"
        values = part.confidence
    elif part.stability is not None:
        measure = "stability"
        values = part.stability
    elif edges.total.any():
        measure = "edges inside"
        values = np.divide(
            edges.inside, edges.total, out=np.ones_like(edges.total), where=edges.total > 0
        )
    else:
        return None
    lowest = np.argpartition(values, min(_DOUBTFUL, len(values)) - 1)[:_DOUBTFUL]
    lowest = lowest[np.lexsort((lowest, values[lowest]))]
    return {"measure": measure, "values": values, "nodes": lowest[values[lowest] < 1].tolist()}


def _scales(part: Record) -> list[dict[str, Any]]:
    rows = []
    for scale in part.scales or ():
        sizes = np.sort(np.unique(scale, return_counts=True)[1])[::-1]
        rows.append(
            {
                "count": len(sizes),
                "largest": sizes[:_MEMBERS].tolist(),
                "is_result": scale is part.labels,
            }
        )
    return rows


def _described(found: Description) -> list[dict[str, Any]]:
    """Return what the page has, beyond the short form, in each row of communities."""
    return [
        {
            "cohesion": None if np.isnan(cohesion) else cohesion,
            "members": list(found.members[start:end]),
            "traits": [*shared, *traits],
        }
        for cohesion, shared, traits, (start, end) in zip(
            found.cohesion, found.shared, found.traits, pairwise(found.bounds), strict=True
        )
    ]


def _tightest(part: Record, labels: Integers, ids: Integers, bonds: Bonds) -> list[dict[str, Any]]:
    """List the communities whose members share most. Those that matter are seldom the largest."""
    sizes = np.bincount(labels)
    per_member = 2 * bonds.weights() / sizes
    ranks = np.argsort(-per_member, kind="stable")[:_TIGHTEST]
    ranks = ranks[per_member[ranks] > 0]
    return [
        {
            "id": ids[rank],
            "size": sizes[rank],
            "weight": per_member[rank],
            "members": _members(part, labels, rank, sizes[rank]),
            "shared": shared,
        }
        for rank, shared in zip(ranks, bonds.names(ranks), strict=True)
    ]


def _verdict(part: Record, labels: Integers) -> dict[str, Any] | None:
    """Say whether the communities stand out from chance; None if that is unknown."""
    evidence = part.evidence
    is_too_small = any(reworded(note) == TOO_FEW_EDGES_NOTE for note in part.notes)
    if evidence is None:
        if part._find_evidence is None or not len(labels):
            return None
        evidence, is_too_small = part._find_evidence(labels)
    return {"evidence": evidence, "is_too_small": is_too_small}


def short_form(part: Record) -> str:
    facts = _overview(part, *part._ranked(), _SHORT_COMMUNITIES)
    return _templates().get_template("short.html").render(facts)


def write_report(part: Record, path: FilePath, attributes: GraphLike = None) -> None:
    check_output(path, REPORT_ENDINGS)
    labels, ids = part._ranked()
    if part._has_inputs:
        evidence = gather_evidence(part)
    else:
        evidence = []
    drawn = evidence and len(labels) <= _DRAWN_NODES
    blocks = min(len(ids), _BLOCKS)
    overview = _overview(part, labels, ids, _COMMUNITIES)
    found = describe(part, attributes, labels, ids[:_COMMUNITIES])
    for row, more in zip(overview["communities"], _described(found), strict=True):
        row |= more
    page = (
        _templates()
        .get_template("page.html")
        .render(
            overview,
            verdict=_verdict(part, labels),
            chart=lay_out_map(evidence, labels) if len(ids) > 1 else None,
            labels=labels,
            ids=ids,
            layers=[
                _layer(part, layer, labels, found.edges) for layer in evidence[:_DETAILED_LAYERS]
            ],
            more_layers=max(len(evidence) - _DETAILED_LAYERS, 0),
            drawing=_drawing(evidence, labels) if drawn else None,
            maps=[]
            if drawn
            else [(layer, _shades(layer, labels, blocks)) for layer in evidence[:_MAPS]],
            doubts=_doubts(part, found.edges) if len(labels) else None,
            explorer=explorer_of(part, labels, found.edges.inside),
            scales=_scales(part),
            tightest=_tightest(part, labels, ids, found.bonds) if found.bonds else [],
            has_inputs=part._has_inputs,
            provenance=part._provenance,
            others=part._others,
        )
    )
    with replacing(path) as stream:
        stream.write(page.encode())
