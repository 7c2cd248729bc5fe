// Sweeps of local moves. numpy_kernels/moves.py and stepping.py state the same plainly.
//
// A sub-round has three steps: choose, relocate and review. All threads end one before the next.

#include "moves.h"

#include "binding.h"

namespace {

// Origin of both: set by hand on two cores. They change no label.
constexpr int TASKS_PER_THREAD = 8;
constexpr int MOVES_AHEAD = 6;

void survey_weights(ThreadPool& pool, Level level, Array<i64> survey) {
    std::mutex mutex;
    u64 bits = level.is_uniform() ? level.weights[0] : 0;  // of all weights together
    int marks = 0;                                         // likewise, of all targets
    i64 entries = level.is_uniform() ? 0 : level.targets.size;
    u64 total = pool.sum_ranges(entries, entries, [&](i64 first, i64 last) {
        u64 sum = 0;
        u64 bits_here = 0;
        int marks_here = 0;
        for (i64 entry = first; entry < last; ++entry) {
            sum += std::abs(level.weights[entry]);
            bits_here |= level.weights[entry];
            marks_here |= level.targets[entry];
        }
        std::lock_guard lock(mutex);
        bits |= bits_here;
        marks |= marks_here;
        return sum;
    });
    if (level.is_uniform()) total = bits * level.targets.size;
    int spare_bits = bits ? __builtin_ctzll(bits) : 0;
    survey[0] = total >> spare_bits < 1 << 30 ? spare_bits : -1;
    survey[1] = (i64)bits >= 0 && marks >= 0;
}

// In refinement, a move into a node that is leaving is cancelled, and a node that is joined stays.
bool is_cancelled(Moves moves, const Move& move) {
    u8 status = shared_load(moves.status[move.choice]);
    if (status == AWAKE) shared_store(moves.status[move.choice], u8{0});
    return status == LEAVING;
}

void relocate(const SubRound& round, Array<Move> found, bool is_shared) {
    const Moves moves = round.moves;
    const i64 width = round.level.width();
    if (is_shared) {  // An atomic addition would wait for its cache line alone.
        for (const Move& move : found) {
            __builtin_prefetch(&moves.totals[move.origin * width], 1);
            __builtin_prefetch(&moves.totals[move.choice * width], 1);
        }
    }
    for (const Move& move : found) {
        if (moves.is_refining() && is_cancelled(moves, move)) continue;
        moves.labels[move.node] = move.choice;
        for (i64 column = 0; column < width; ++column) {
            i64 mass = round.level.masses[move.node * width + column];
            i64& origin = moves.totals[move.origin * width + column];
            i64& choice = moves.totals[move.choice * width + column];
            if (is_shared) {
                shared_add(origin, -mass);
                shared_add(choice, mass);
            } else {
                origin -= mass;
                choice += mass;
            }
        }
    }
}

// Wakes the neighbours that a move may have unsettled. Returns its gain under the new labels.
template <bool UNIFORM>
INLINE double review_move(const Level& level, const Moves& moves, const Sweep& sweep, Move move) {
    const int luck = random_bits(sweep, move.node);
    const int* labels = moves.labels.data;
    const int* targets = level.targets.data;
    const i64* weights = level.weights.data;
    const i64 first_weight = UNIFORM ? weights[0] : 0;
    u8* status = moves.status.data;
    i64 home_links = 0;
    i64 origin_links = 0;
    u8 ignored;
    for (i64 entry = level.starts[move.node], end = level.ends[move.node]; entry < end; ++entry) {
        int neighbour = UNIFORM ? targets[entry] : neighbour_of(targets[entry]);
        i64 weight = UNIFORM ? first_weight : weights[entry];
        int label = labels[neighbour];
        home_links += weight & -(i64)((label == move.choice) & (neighbour != move.node));
        origin_links += weight & -(i64)(label == move.origin);
        bool wakes =
            (label != move.choice) & (shared_load(status[neighbour]) <= wake_depth(weight, luck));
        u8* places[] = {&ignored, status + neighbour};  // A branch could not be predicted.
        shared_store(*places[wakes], AWAKE);
    }
    i64 width = level.width();
    Node node = Node::at(sweep, move.node, move.choice, level.masses.data, width);
    double gain = node.gain_after(moves.totals.data, width, move.origin, (double)home_links,
                                  (double)origin_links);
    if (gain < 0) shared_store(status[move.node], AWAKE);
    return gain;
}

// Returns the exact gain of some moves, in the sweep's unit.
i64 review(const SubRound& round, Array<Move> found) {
    const Level level = round.level;
    if (round.moves.is_refining()) {
        for (const Move& move : found) round.moves.status[move.node] = 0;
        return 0;
    }
    i64 gain = 0;
    for (i64 at = 0; at < found.size; ++at) {
        i64 coming = level.starts[found[std::min(at + MOVES_AHEAD, found.size - 1)].node];
        prefetch(level.targets.data + coming);
        if (!level.is_uniform()) prefetch(level.weights.data + coming);
        auto reviewer = level.is_uniform() ? review_move<true> : review_move<false>;
        double after = reviewer(level, round.moves, round.sweep, found[at]);
        gain += llrint((found[at].gain + after) * round.sweep.gain_unit);
    }
    return gain;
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
        pool_.run(threads_, count(), [&](i64 task, int) { step(moves_of(task)); });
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
        tasks.for_moves([&](Array<Move> found) { relocate(round, found, tasks.are_shared()); });
        if (!round.sweep.reviewed) continue;
        tasks.for_moves([&](Array<Move> found) {
            if (found.size) shared_add(tally.gain, review(round, found));
        });
    }
    return tally;
}

// Runs the sweeps of a batch, and returns their number. `last` gets the tally of the last one.
// Unless `before` is empty, each sweep first copies the labels to it.
i64 run_sweeps(ThreadPool& pool, Level level, WeightSurvey survey, Moves moves, Sweep sweep,
               SweepBatch batch, Array<int> before, Array<i64> last) {
    Tasks tasks(pool, level, sweep.round_bits);
    for (i64 done = 0;; ++done) {
        pool.for_ranges(before.size, before.size, [&](i64 first, i64 end) {
            std::copy(moves.labels.data + first, moves.labels.data + end, before.data + first);
        });
        SubRound round{level, survey, moves, sweep, 0};
        round.sweep.key ^= batch.number ^ (batch.number + done);
        Tally tally = run_sweep(tasks, round);
        last[0] = tally.moved;
        last[1] = tally.gain;
        if (done + 1 == batch.most || tally.gain <= batch.enough) return done + 1;
    }
}

// The next two let Python apply the moves; see stepping.py.

// Lists the moves of a sub-round in any order, and returns their number.
i64 propose_moves(ThreadPool& pool, SubRound round, Array<int> movers, Array<int> choices,
                  Array<double> gains) {
    Tasks tasks(pool, round.level, round.sweep.round_bits);
    tasks.choose(round);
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

i64 review_moves(ThreadPool& pool, SubRound round, Int32s movers, Int32s origins, Floats gains) {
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

EXPORT(survey_weights)
EXPORT(run_sweeps)
EXPORT(propose_moves)
EXPORT(review_moves)
