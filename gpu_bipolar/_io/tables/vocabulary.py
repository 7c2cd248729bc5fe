"""Column names that people use, as `simplify` leaves them."""

from collections.abc import Sequence

from gpu_bipolar._io.tables.table import simplify

_STEMS = ("node", "id", "vertex", "user", "actor", "name", "gene", "protein", "person")
_END_NAMES = [
    *(
        (start + suffix, end + suffix)
        for start, end in [("source", "target"), ("from", "to"), ("src", "dst"), ("src", "tgt"),
                           ("src", "dest"), ("source", "destination"), ("origin", "destination"),
                           ("sender", "receiver"), ("sender", "recipient")]
        for suffix in ("", "id", "node", "nodeid", "name")
    ),
]  # fmt: skip
# These could as well be the first edge of a file without a header.
_DOUBTFUL_END_NAMES = [
    ("u", "v"),
    ("i", "j"),
    ("ego", "alter"),
    ("head", "tail"),
    ("start", "end"),
    ("row", "col"),
    ("row", "column"),
    *((stem + one, stem + two) for stem in _STEMS for one, two in ("12", "ab")),
]
WEIGHT_NAMES = ("weight", "weights", "value", "rating", "score", "strength", "count", "w", "sign")
NOT_WEIGHT_NAMES = {
    "", "id", "edgeid", "key", "index", "time", "timestamp", "unixts", "ts", "t", "date", "year",
    "type", "kind", "label", "layer", "color", "colour",
}  # fmt: skip


def end_columns(header: Sequence[str], *, doubtful: bool = True) -> tuple[int, int] | None:
    names = [simplify(name) for name in header]
    for start, end in _END_NAMES + (_DOUBTFUL_END_NAMES if doubtful else []):
        if start in names and end in names:
            return names.index(start), names.index(end)
    return None


NODE_NAMES = ("node", "id", "name", "vertex", "nodeid")
