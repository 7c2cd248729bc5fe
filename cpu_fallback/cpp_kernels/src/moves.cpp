// Sweeps of local moves. numpy_kernels/moves.py and stepping.py state the same plainly.
//
// A sub-round has three steps: choose, relocate and review. All threads end one before the next.

#include "moves.h"

#include "binding.h"

namespace {

// Origin of both: set by hand on two cores. They change no label.
constexpr int TASKS_PER_THREAD = 8;
constexpr int MOVES_AHEAD = 6;

// In refinement, a move into a node that is leaving is cancelled, and a node that is joined stays.
bool is_cancelled(Moves moves, const Move& move) {
    u8 status = shared_load(moves.status[move.choice]);
    if (status == ACTIVE) shared_store(moves.status[move.choice], INACTIVE);
    return status == LEAVING;
}

// Widens the bounds that the threads share.
void widen(TotalBounds& bounds, const TotalBounds& found, std::mutex& mutex) {
    std::lock_guard lock(mutex);
    for (int column = 0; column < 2; ++column) {
        bounds.include(column, found.lowest[column]);
        bounds.include(column, found.highest[column]);
    }
}

TotalBounds bound_totals(ThreadPool& pool, const Level& level, Array<i64> totals) {
    TotalBounds bounds;
    std::mutex mutex;
    pool.for_ranges(level.width() == 2 ? totals.size / 2 : 0, totals.size,
                    [&](i64 first, i64 last) {
                        TotalBounds found;
                        for (i64 community = first; community < last; ++community) {
                            for (int column = 0; column < 2; ++column)
                                found.include(column, totals[2 * community + column]);
                        }
                        widen(bounds, found, mutex);
                    });
    return bounds;
}

// Applies some moves, and returns bounds on the totals that they changed.
template <int WIDTH>
TotalBounds relocate(const SubRound& round, Array<Move> found, bool is_shared) {
    const Moves moves = round.moves;
    const i64* masses = round.level.masses.data;
    auto add = [&](i64& total, i64 mass) {
        return is_shared ? shared_add(total, mass) + mass : total += mass;
    };
    if (is_shared) {  // An atomic addition would wait for its cache line alone.
        for (const Move& move : found) {
            __builtin_prefetch(&moves.totals[(i64)move.origin * WIDTH], 1);
            __builtin_prefetch(&moves.totals[(i64)move.choice * WIDTH], 1);
        }
    }
    TotalBounds bounds;
    for (const Move move : found) {
        if (moves.is_refining() && is_cancelled(moves, move)) continue;
        moves.labels[move.node] = move.choice;
        for (int column = 0; column < WIDTH; ++column) {
            i64 mass = masses[(i64)move.node * WIDTH + column];
            i64 left = add(moves.totals[(i64)move.origin * WIDTH + column], -mass);
            i64 joined = add(moves.totals[(i64)move.choice * WIDTH + column], mass);
            if (WIDTH == 1) continue;
            bounds.include(column, left);
            bounds.include(column, joined);
        }
    }
    return bounds;
}

// Activates the neighbours that a move may have unsettled. Returns its gain under the new labels.
template <Kind KIND>
INLINE double review_move(const Level& level, const Moves& moves, const Sweep& sweep, Move move) {
    const int* labels = moves.labels.data;
    const int* targets = level.targets.data;
    const i64* weights = level.weights.data;
    const i64 first_weight = KIND == UNIFORM ? weights[0] : 0;
    u8* status = moves.status.data;
    i64 home_links = 0;
    i64 origin_links = 0;
    u8 ignored;
    for (i64 entry = level.starts[move.node], end = level.ends[move.node]; entry < end; ++entry) {
        int neighbour = neighbour_in<KIND>(targets[entry]);
        i64 weight = KIND == UNIFORM ? first_weight : weights[entry];
        int label = labels[neighbour];
        home_links += weight & -(i64)((label == move.choice) & (neighbour != move.node));
        origin_links += weight & -(i64)(label == move.origin);
        bool activates = (label != move.choice) & (shared_load(status[neighbour]) == INACTIVE);
        u8* places[] = {&ignored, status + neighbour};  // A branch could not be predicted.
        shared_store(*places[activates], ACTIVE);
    }
    double gain = gain_after(sweep, moves.totals.data, level.masses.data, level.width(), move.node,
                             move.origin, move.choice, origin_links, home_links);
    if (gain < 0) shared_store(status[move.node], ACTIVE);
    return gain;
}

// Returns the exact gain of some moves, in the sweep's unit.
i64 review(const SubRound& round, Array<Move> found) {
    const Level level = round.level;
    if (round.moves.is_refining()) {
        for (const Move& move : found) round.moves.status[move.node] = INACTIVE;
        return 0;
    }
    return with_kind(level, round.survey, [&]<Kind KIND>() {
        i64 gain = 0;
        for (i64 at = 0; at < found.size; ++at) {
            i64 coming = level.starts[found[std::min(at + MOVES_AHEAD, found.size - 1)].node];
            prefetch(level.targets.data + coming);
            if (KIND != UNIFORM) prefetch(level.weights.data + coming);
            double after = review_move<KIND>(level, round.moves, round.sweep, found[at]);
            gain += llrint((found[at].gain + after) * round.sweep.gain_unit);
        }
        return gain;
    });
}

// The moves of a sub-round. A task is a range of blocks, and each block has a place for one move.
class Tasks {
public:
    Tasks(ThreadPool& pool, const Level& level, i64 round_bits)
        : pool_(pool),
          blocks_(((level.size() - 1) >> round_bits) + 1),
          // Each step ends with a wait, so many sub-rounds leave work for few threads.
          threads_(pool.threads_for(level.work() * 8 >> std::max<i64>(round_bits, 3))),
          step_(threads_ == 1
                    ? WINDOW
                    : std::clamp<i64>(blocks_ / (threads_ * TASKS_PER_THREAD), 1, WINDOW)),
          counts_((blocks_ + step_ - 1) / step_),
          found_(uninitialised<Move>(blocks_)) {}

    bool are_shared() const { return threads_ > 1; }
    i64 count() const { return (i64)counts_.size(); }
    Array<Move> moves_of(i64 task) const { return {&found_[task * step_], counts_[task]}; }

    // Returns the number of moves.
    i64 choose(const SubRound& round) {
        pool_.run(threads_, count(), [&](i64 task, int thread) {
            i64 first = task * step_;
            i64 last = std::min(first + step_, blocks_);
            counts_[task] = choose_moves(round, first, last, pool_, thread, &found_[first]);
        });
        i64 total = 0;
        for (int moves : counts_) total += moves;
        return total;
    }

    template <class Step>
    void for_moves(Step step) {
        pool_.run(threads_, count(), [&](i64 task, int) {
            if (counts_[task]) step(moves_of(task));
        });
    }

private:
    ThreadPool& pool_;
    const i64 blocks_;
    const int threads_;
    const i64 step_;
    std::vector<int> counts_;
    std::unique_ptr<Move[]> found_;
};

struct Tally {
    i64 moved, gain;
};

Tally run_sweep(Tasks& tasks, SubRound round) {
    Tally tally{};
    for (round.turn = 0; round.turn < 1ll << round.sweep.round_bits; ++round.turn) {
        i64 moved = tasks.choose(round);
        if (!moved) continue;
        tally.moved += moved;
        std::mutex mutex;
        tasks.for_moves([&](Array<Move> found) {
            if (round.level.width() == 1) {
                relocate<1>(round, found, tasks.are_shared());
            } else {
                widen(round.bounds, relocate<2>(round, found, tasks.are_shared()), mutex);
            }
        });
        if (!round.sweep.reviewed) continue;
        tasks.for_moves([&](Array<Move> found) { shared_add(tally.gain, review(round, found)); });
    }
    return tally;
}

// Runs the sweeps of a batch, and returns their number. `last` gets the tally of the last one.
// Unless `before` is empty, each sweep first copies the labels to it.
i64 run_sweeps(ThreadPool& pool, Level level, Survey survey, Moves moves, Sweep sweep,
               SweepBatch batch, Array<int> before, Array<i64> last) {
    Tasks tasks(pool, level, sweep.round_bits);
    for (i64 done = 0;; ++done) {
        pool.for_ranges(before.size, before.size, [&](i64 first, i64 end) {
            std::copy(moves.labels.data + first, moves.labels.data + end, before.data + first);
        });
        SubRound round{level, survey, moves, sweep, 0, bound_totals(pool, level, moves.totals)};
        round.sweep.key ^= batch.number ^ (batch.number + done);
        Tally tally = run_sweep(tasks, round);
        last[0] = tally.moved;
        last[1] = tally.gain;
        if (done + 1 == batch.most || tally.gain <= batch.enough) return done + 1;
    }
}

// The next two let Python apply the moves; see stepping.py.

// Lists the moves of a sub-round in any order, and returns their number.
i64 propose_moves(ThreadPool& pool, Level level, Survey survey, Moves moves, Sweep sweep, i64 turn,
                  Array<int> movers, Array<int> choices, Array<double> gains) {
    Tasks tasks(pool, level, sweep.round_bits);
    tasks.choose({level, survey, moves, sweep, turn, bound_totals(pool, level, moves.totals)});
    i64 count = 0;
    for (i64 task = 0; task < tasks.count(); ++task) {
        for (const Move& move : tasks.moves_of(task)) {
            movers[count] = move.node;
            choices[count] = move.choice;
            gains[count++] = move.gain;
        }
    }
    return count;
}

i64 review_moves(ThreadPool& pool, Level level, Survey survey, Moves moves, Sweep sweep,
                 Int32s movers, Int32s origins, Floats gains) {
    const SubRound round{level, survey, moves, sweep, 0, {}};
    i64 work = movers.size * (round.level.work() / round.level.size());
    return pool.sum_ranges(movers.size, work, [&](i64 first, i64 last) {
        std::vector<Move> found;
        for (i64 at = first; at < last; ++at) {
            found.push_back({movers[at], origins[at], round.moves.labels[movers[at]], gains[at]});
        }
        return review(round, {found.data(), last - first});
    });
}

}  // namespace

EXPORT(run_sweeps)
EXPORT(propose_moves)
EXPORT(review_moves)
