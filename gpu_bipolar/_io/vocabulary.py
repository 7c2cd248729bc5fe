"""How people name columns, and how they write numbers, signs, answers and missing values."""

import re
from collections.abc import Iterable, Sequence

# A number with any marks, and a number as a program writes it.
NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.I)
PLAIN_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
# What a spreadsheet leaves in a cell. Such a row starts with #, but is no comment.
CELL_ERROR = r"^#(N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)$"

# The marks for a missing value: in any column, in a file, and among numbers or dates.
MISSING = ("", "n/a", "#n/a", "<na>", "\\n", "?", "unknown", "missing")
MISSING_IN_FILES = (*MISSING, "na", "nan", "null")
MISSING_AMONG_NUMBERS = (
    *MISSING_IN_FILES, "none", ".", "..", "-", "--", "–", "—", "nat", "nil", "n.a.", "(null)",
    "not available", "undefined", "tbd", "0000-00-00", "0000-00-00 00:00:00",
)  # fmt: skip
SIGNS = {
    **dict.fromkeys(["+", "positive", "pos"], 1.0),
    **dict.fromkeys(["-", "−", "negative", "neg"], -1.0),
}
ANSWERS = {
    **dict.fromkeys(["true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n"], 0.0),
}

# All names below are spelled as `simplify` leaves them.
_END_NAMES = [
    (start + suffix, end + suffix)
    for start, end in [
        ("source", "target"), ("from", "to"), ("src", "dst"), ("src", "tgt"), ("src", "dest"),
        ("source", "destination"), ("origin", "destination"), ("startid", "endid"),
        ("sender", "receiver"), ("sender", "recipient"),
    ]
    for suffix in ("", "id", "node", "nodeid", "name")
]  # fmt: skip
_STEMS = ("node", "id", "vertex", "user", "actor", "name", "gene", "protein", "person", "record")
# These could as well be the first edge of a file without a header.
_DOUBTFUL_END_NAMES = [
    ("u", "v"), ("i", "j"), ("ego", "alter"), ("head", "tail"), ("start", "end"), ("row", "col"),
    *((stem + "1", stem + "2") for stem in ("v", "x", "var", "column")),
    ("row", "column"), ("left", "right"),
    *((stem + one, stem + two) for stem in _STEMS for one, two in ("12", "ab")),
]  # fmt: skip
# The words that tell the two sides of a pair apart, as in unique_id_l and unique_id_r.
SIDE_WORDS = {
    "l": "r", "left": "right", "ltable": "rtable", "0": "1", "1": "2", "a": "b", "x": "y",
    "source": "target", "src": "dst", "from": "to",
}  # fmt: skip
_ACTORS = (
    "user", "customer", "author", "person", "actor", "student", "member", "reviewer", "patient",
    "buyer", "voter", "document", "doc", "gene", "drug", "plant", "order", "session",
    "reader", "viewer", "listener", "employee", "director", "donor", "playlist", "basket",
    "invoice", "transaction", "ltable",
)  # fmt: skip
_THINGS = (
    "item", "movie", "film", "product", "paper", "event", "term", "word", "book", "song", "track",
    "artist", "course", "group", "tag", "business", "article", "video", "game", "anime", "recipe",
    "disease", "pollinator", "bill", "project", "repo", "venue", "isbn", "asin", "sku",
    "stockcode", "department", "company", "board", "candidate", "diagnosis", "genre", "hashtag",
    "club", "committee", "subreddit", "restaurant", "rtable",
)  # fmt: skip
WEIGHT_NAMES = (
    "weight", "weights", "value", "rating", "score", "strength", "count", "w", "combinedscore",
    "sign",
)  # fmt: skip
NODE_NAMES = ("node", "id", "name", "vertex", "nodeid")
ROW_NUMBER_NAMES = ("", "unnamed0", "index", "level0", "row", "rowid", "rownumber")
TIME_NAMES = ("time", "timestamp", "datetime", "unixts", "ts", "t", "date", "year", "since")
# Text for people to read, and how to draw an edge.
REMARK_NAMES = (
    "note", "notes", "comment", "comments", "description", "text", "color", "colour", "style",
)  # fmt: skip
# Words in the name of a column that sorts the rows into kinds.
KIND_WORDS = (
    "type", "kind", "label", "layer", "relation", "interaction", "op", "action", "status",
    "dataset", "table",
)  # fmt: skip
# Words in the name of a flag that is true for the pairs that match.
MATCH_WORDS = ("label", "match", "matched", "matches", "same", "duplicate", "dup", "truth", "gold")
NOT_END_NAMES = (
    "id", "edgeid", "index", "row", "rowid", "time", "timestamp", "datetime", "date", "year",
    "layer", "layerid", "relation", "interaction", "type",
)  # fmt: skip
NOT_WEIGHT_NAMES = (*ROW_NUMBER_NAMES, *TIME_NAMES, *REMARK_NAMES, *KIND_WORDS, "edgeid", "key")
LABEL_NAMES = (
    "community", "label", "group", "cluster", "class", "partition", "modularityclass", "module",
    "membership", "leiden", "louvain", "component",
)  # fmt: skip
# In tables of memberships.
MEMBER_NAMES = ("node", "id", "name", "player", "member", "author", "person", "user", "actor")
GROUP_NAMES = ("group", "paper", "team", "committee", "basket", "tag", "event", "club", "client")
GRADE_NAMES = ("membership", "grade", "degree", "probability", "weight", "value", "share")

# Where node ids come from, if not from a column.
ROW_ORDER = "the order of the rows"
INDEX = "the index"
KEYS = "the keys"
HEADER = "the header"

_NEO4J_TYPE = re.compile(
    r"(?<=_ID)\(.*\)$|(?<=.):(int|long|float|double|string|boolean|date)$", re.I
)
_ID_ENDING = re.compile(r"(?i:(\b|_)u?u?id)$|(?<=[a-z])I[dD]$")


def simplify(name: object) -> str:
    """Reduce a column name to its letters and digits."""
    return re.sub(r"[\W_]", "", _NEO4J_TYPE.sub("", str(name))).casefold()


def words_of(name: str) -> tuple[str, ...]:
    """Split a name such as userId_2 into user, id and 2."""
    return tuple(map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)))


def is_id_name(name: str) -> bool:
    """Return whether a name is a usual one for the nodes' column, or one such as user_id."""
    return simplify(name) in NODE_NAMES or bool(_ID_ENDING.search(name))


def are_two_kinds(first: str, second: str) -> bool:
    """Return whether two columns are named as two kinds of node, such as user_id and movie."""
    one, other = (simplify(name).removesuffix("id") for name in (first, second))
    if (one, other) == ("u", "i"):  # uid and iid; plain u and i are any two nodes
        return len(first) > 1
    return (one in _ACTORS and other in _THINGS) or (one in _THINGS and other in _ACTORS)


def paired_columns(header: Sequence[str], *, of_ids: bool = True) -> tuple[int, int] | None:
    """Find two columns whose names differ only in their side, such as left_id and right_id."""
    names = list(map(words_of, header))
    for at, words in enumerate(names):
        if of_ids and not {"id", "uid", "uuid", "node"} & set(words):
            continue
        for place, word in enumerate(words):
            other = (*words[:place], SIDE_WORDS.get(word, ""), *words[place + 1 :])
            if other in names:
                return at, names.index(other)
    return None


def end_columns(header: Sequence[str], *, doubtful: bool = True) -> tuple[int, int] | None:
    """Find the columns of the sources and the targets by their names."""
    names = list(map(simplify, header))
    for start, end in _END_NAMES + (_DOUBTFUL_END_NAMES if doubtful else []):
        if start in names and end in names:
            return names.index(start), names.index(end)
    return paired_columns(header) if doubtful else None


def named_weights(names: Iterable[object]) -> list[int]:
    """Find the weight among columns or attributes by name: none, one, or a size and a sign."""
    places = {simplify(name): at for at, name in reversed(list(enumerate(names)))}
    known = [places[name] for name in WEIGHT_NAMES if name in places]
    if len(known) > 1 and "sign" in places:
        return [known[0], known[-1]]
    return known[:1]
