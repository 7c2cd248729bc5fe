"""Local moving: the state that a sweep changes, its constants, and what runs it."""

from typing import NamedTuple, Protocol

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Bytes, Int32s, Int64s, Integers

# Values of `Moves.status`.
INACTIVE = 0  # not visited until a neighbour moves to another community than its own
LEAVING = 1  # in refinement, a node that moves in this sub-round
PINNED = 2  # never visited, never activated
ACTIVE = 3

UNLIMITED = np.empty(0, np.int64)


class Moves(NamedTuple):
    """The state that a sweep changes."""

    labels: Int32s
    totals: Int64s  # the masses of each community
    status: Bytes
    parents: Int32s  # the communities being refined; empty for ordinary moves
    # These two are empty unless communities have a largest size.
    sizes: Int64s = UNLIMITED  # by node: how many of the first level's nodes it holds
    room: Int64s = UNLIMITED  # by community: how many more it can take


class Proposals(NamedTuple):
    """The moves that one sub-round asks for."""

    movers: Int32s
    choices: Int32s


class Sweep(NamedTuple):
    """The constants of one sweep."""

    key: int  # below 2**63; decides the order of the nodes
    round_bits: int  # there are 2**round_bits sub-rounds
    b00: float
    b01: float
    b11: float
    gain_unit: float  # gains times this are summed as integers
    may_leave: bool  # node i may found the empty community size + i
    reviewed: bool = True  # if not, every node stays active, and no gain is counted
    # Joining a community costs at least this. Small communities then differ only in their links,
    # so that a kernel need not read their totals.
    least_penalty: float = -np.inf
    prefers_near_ids: bool = False


class SweepTally(NamedTuple):
    """What a sweep, or a part of one, did."""

    moved: int
    gain: int  # exact, in the sweep's gain unit; 0 if it was not reviewed


class SweepBatch(NamedTuple):
    """Leave to run further reviewed sweeps without a return to Python."""

    number: int  # of the first sweep. Each sweep's key has its number XORed in.
    most: int  # sweeps in all
    enough: int  # the gain that a sweep must exceed for another to follow


class BatchOutcome(NamedTuple):
    sweeps: int
    last: SweepTally
    labels_before_last: Int32s


class Sweeper(Protocol):
    """The local moves of one level."""

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        """Visit every active node once. No community grows beyond its room.

        A refinement need not be tallied, which spares a device the wait.
        """

    def run_batch(self, moves: Moves, sweep: Sweep, batch: SweepBatch) -> BatchOutcome:
        """Run a reviewed sweep. A sweeper may run more, as far as the batch allows."""
        before = moves.labels.copy()
        return BatchOutcome(1, self.run(moves, sweep), before)


class SteppedSweeper(Sweeper, Protocol):
    """A sweeper that can pause in a sub-round, so that its moves can be vetted or exchanged."""

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        """Choose the moves of sub-round number `turn`, without applying them."""

    def withdraw(self, kept: Bools) -> None:
        """Forget the last proposals, except for those that a mask on the host marks."""

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        """Activate the neighbours of those movers, once they have left `origins`; give the gain."""
