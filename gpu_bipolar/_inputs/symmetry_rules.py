"""What each rule makes of a pair's two directions."""

import numpy as np

from cpu_fallback.contracts.matrices import Formula

ADDING_RULES = ("sum", "undirected", "directed")
# Under these, a pair that is listed once keeps its weight.
KEEPING_RULES = ("listed", *ADDING_RULES)

RULES = {
    "mean": Formula(lambda xp, x: ([x[0] * 0.5 + x[1] * 0.5], None)),
    "sum": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "undirected": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "directed": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "max": Formula(lambda xp, x: ([xp.maximum(x[0], x[1])], None)),
    "min": Formula(lambda xp, x: ([xp.minimum(x[0], x[1])], None)),
    # fmin and fmax pass over the NaN of a direction that is not listed.
    "listed": Formula(
        lambda xp, x: ([xp.fmin(x[0], x[1]) * 0.5 + xp.fmax(x[0], x[1]) * 0.5], None), np.nan
    ),
}
RULE_NOTES = {
    "mean": "made symmetric as (X + Xᵀ)/2",
    "sum": "both directions of a pair were added",
    "undirected": "undirected, with parallel edges added",
    "listed": "repeated rows were added, and any two directions of a pair averaged",
    "directed": "directed, with parallel edges added",
    "max": "each pair took the larger of its two directions",
    "min": "each pair took the smaller of its two directions",
}
