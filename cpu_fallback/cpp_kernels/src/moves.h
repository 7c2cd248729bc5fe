// What the steps of a sweep share. cpu_fallback/contracts/moves.py explains the first two structs.

#pragma once

#include "arrays.h"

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

// What one pass over a level's entries tells about its weights. This changes no label.
struct WeightSurvey {
    // Without so many low bits, which are all zero, any sum of weights fits in 31 bits. If there
    // is no such number, this is -1.
    i64 spare_bits;
    i64 is_plain;  // Every entry is an edge of A, and no weight is negative.
};

struct Move {
    int node, origin, choice;
    double gain;  // as expected before the other moves of its sub-round
};

// The inputs of one sub-round.
struct SubRound {
    Level level;
    WeightSurvey survey;
    Moves moves;
    Sweep sweep;
    i64 turn;
};

// So many blocks of nodes are handled together. Origin: set by hand. It changes no label.
constexpr int WINDOW = 512;

class ThreadPool;

// Visits the awake nodes whose turn it is, in at most WINDOW blocks. Writes their moves to `found`,
// which has a place for each block, and returns their number.
int choose_moves(const SubRound& round, i64 first_block, i64 last_block, ThreadPool& pool,
                 int thread, Move* found);
