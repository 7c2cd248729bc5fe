"""Column names that people use, as `simplify` leaves them, and how they write a sign."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from cpu_fallback.contracts.arrays import Floats

_STEMS = ("node", "id", "vertex", "user", "actor", "name", "gene", "protein", "person")
_END_NAMES = [
    *(
        (start + suffix, end + suffix)
        for start, end in [("source", "target"), ("from", "to"), ("src", "dst"), ("src", "tgt"),
                           ("src", "dest"), ("source", "destination"), ("origin", "destination"),
                           ("startid", "endid"),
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
    *((stem + "1", stem + "2") for stem in ("v", "x", "var", "column")),
    ("row", "column"),
    *((stem + one, stem + two) for stem in _STEMS for one, two in ("12", "ab")),
]
_ACTORS = (
    "user", "customer", "author", "person", "actor", "student", "member", "reviewer", "patient",
    "buyer", "voter", "document", "doc", "gene", "drug", "plant", "order", "session",
    "reader", "viewer", "listener", "employee", "director", "donor", "playlist", "basket",
    "invoice", "transaction",
)  # fmt: skip
_THINGS = (
    "item", "movie", "film", "product", "paper", "event", "term", "word", "book", "song", "track",
    "artist", "course", "group", "tag", "business", "article", "video", "game", "anime", "recipe",
    "disease", "pollinator", "bill", "project", "repo", "venue", "isbn", "asin", "sku",
    "stockcode", "department", "company", "board", "candidate", "diagnosis", "genre", "hashtag",
    "club", "committee", "subreddit", "restaurant",
)  # fmt: skip


def are_two_kinds(first: str, second: str) -> bool:
    """Tell the names of two columns such as user_id and movie."""
    one, other = (simplify(name).removesuffix("id") for name in (first, second))
    if (one, other) == ("u", "i"):  # uid and iid; plain u and i are any two nodes
        return len(first) > 1
    return (one in _ACTORS and other in _THINGS) or (one in _THINGS and other in _ACTORS)


_PAIRED_ENDINGS = {"l": "r", "left": "right", "0": "1", "1": "2", "a": "b", "x": "y"}
_FIRST_OF_PAIR = re.compile(rf"(.*(?:id|node))({'|'.join(_PAIRED_ENDINGS)})")
WEIGHT_NAMES = (
    "weight", "weights", "value", "rating", "score", "strength", "count", "w", "combinedscore",
    "sign",
)  # fmt: skip
NOT_WEIGHT_NAMES = {
    "", "id", "edgeid", "key", "index", "time", "timestamp", "unixts", "ts", "t", "date", "year",
    "type", "kind", "label", "layer", "color", "colour", "since",
}  # fmt: skip


def end_columns(header: Sequence[str], *, doubtful: bool = True) -> tuple[int, int] | None:
    names = list(map(simplify, header))
    for start, end in _END_NAMES + (_DOUBTFUL_END_NAMES if doubtful else []):
        if start in names and end in names:
            return names.index(start), names.index(end)
    for at, name in enumerate(names if doubtful else []):
        first = _FIRST_OF_PAIR.fullmatch(name)  # such as unique_id_l, beside unique_id_r
        if first and is_id_name(re.sub(rf"(?i)[\W_]*{first[2]}$", "", header[at])):
            second = first[1] + _PAIRED_ENDINGS[first[2]]
            if second in names:
                return at, names.index(second)
    return None


NODE_NAMES = ("node", "id", "name", "vertex", "nodeid")
ROW_NUMBER_NAMES = ("", "unnamed0", "index", "level0", "row", "rowid", "rownumber")
_ID_ENDING = re.compile(r"(?i:(\b|_)u?u?id)$|(?<=[a-z])I[dD]$")


def is_id_name(name: str) -> bool:
    """Tell a usual name of the nodes' column, or one such as user_id or userId."""
    return simplify(name) in NODE_NAMES or bool(_ID_ENDING.search(name))


NOT_END_NAMES = {
    "id", "edgeid", "index", "row", "rowid", "time", "timestamp", "datetime", "date", "year",
    "layer", "layerid", "relation", "interaction", "type",
}  # fmt: skip
SIGNS = {
    **dict.fromkeys(["+", "positive", "pos"], 1.0),
    **dict.fromkeys(["-", "−", "negative", "neg"], -1.0),
}
MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_NEO4J_TYPE = re.compile(
    r"(?<=_ID)\(.*\)$|(?<=.):(int|long|float|double|string|boolean|date)$", re.I
)


def simplify(name: object) -> str:
    """Reduce a column name to its letters and digits."""
    return re.sub(r"[\W_]", "", _NEO4J_TYPE.sub("", str(name))).casefold()


def named_weights(names: Iterable[object]) -> list[int]:
    """Find the weight among columns or attributes by name: none, one, or a size and a sign."""
    places = {simplify(name): at for at, name in reversed(list(enumerate(names)))}
    known = [places[name] for name in WEIGHT_NAMES if name in places]
    if len(known) > 1 and "sign" in places:
        return [known[0], known[-1]]
    return known[:1]


def with_signs(sizes: Floats, signs: Floats) -> Floats:
    return np.abs(sizes) * np.sign(signs)


LABEL_NAMES = (
    "community", "label", "group", "cluster", "class", "partition", "modularityclass", "module",
    "membership", "leiden", "louvain", "component",
)  # fmt: skip


# What a spreadsheet leaves in a cell. Such a row starts with #, but is no comment.
CELL_ERROR = r"^#(N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)$"

# In tables of memberships.
MEMBER_NAMES = ("node", "id", "name", "player", "member", "author", "person", "user", "actor")
GROUP_NAMES = ("group", "paper", "team", "committee", "basket", "tag", "event", "club", "client")
GRADE_NAMES = ("membership", "grade", "degree", "probability", "weight", "value", "share")

# Where node ids come from, if not from a column.
ROW_ORDER = "the order of the rows"
INDEX = "the index"
KEYS = "the keys"
HEADER = "the header"
