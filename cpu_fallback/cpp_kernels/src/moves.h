// What the steps of a sweep share. cpu_fallback/contracts/moves.py explains the first two structs.

#pragma once

#include "survey.h"

struct Moves {
    Array<int> labels;
    Array<i64> totals;
    Array<u8> status;
    Int32s parents;
    Int64s sizes, room;

    bool is_refining() const { return parents.size > 0; }
};

struct SweepBatch {
    i64 number, most, enough;
};

struct Move {
    int node, origin, choice;
    double gain;  // as expected before the other moves of its sub-round
};

// Bounds on every community's totals, by column. They are kept only for two masses.
struct TotalBounds {
    i64 lowest[2] = {};
    i64 highest[2] = {};

    void include(int column, i64 total) {
        lowest[column] = std::min(lowest[column], total);
        highest[column] = std::max(highest[column], total);
    }
};

// The inputs of one sub-round.
struct SubRound {
    Level level;
    Survey survey;
    Moves moves;
    Sweep sweep;
    i64 turn;
    TotalBounds bounds;
};

// So many blocks of nodes are handled together. Origin: set by hand. It changes no label.
constexpr int WINDOW = 512;

class ThreadPool;

// Visits the active nodes whose turn it is, in at most WINDOW blocks. Writes their moves to
// `found`, which has a place for each block, and returns their number.
int choose_moves(const SubRound& round, i64 first_block, i64 last_block, ThreadPool& pool,
                 int thread, Move* found);
