// Merges the rows of several matrices and evaluates a formula on them, in one pass.
// `combine` in numpy_kernels/matrices.py states the same plainly.

#include <array>
#include <limits>

#include "binding.h"

namespace {

// Origin of these: set by hand on `benchmarks.sources`. They change no result.
constexpr int STRIP = 256;      // pairs that the program runs on at once, in the first cache
constexpr i64 PIECE = 1 << 15;  // entries of the matrices that a thread takes at once
constexpr size_t MOST_FIXED_MATRICES = 6;

constexpr int NO_COLUMN = std::numeric_limits<int>::max();

// These two follow contracts/programs.py.
enum Operation { INPUT, CONSTANT, ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, NEGATE, ROOT };

struct Program {
    Int32s steps;
    Floats constants;
    Int32s outputs;
    i64 probe;

    i64 length() const { return steps.size / 3; }
};

void run_step(int operation, const double* left, const double* right, double* __restrict result) {
    auto for_strip = [&](auto compute) {
        for (int at = 0; at < STRIP; ++at) result[at] = compute(left[at], right[at]);
    };
    switch (operation) {
        case ADD:
            return for_strip([](double x, double y) { return x + y; });
        case SUBTRACT:
            return for_strip([](double x, double y) { return x - y; });
        case MULTIPLY:
            return for_strip([](double x, double y) { return x * y; });
        case DIVIDE:
            return for_strip([](double x, double y) { return x / y; });
        case MINIMUM:
            return for_strip([](double x, double y) { return ((y < x) | (x != x)) ? y : x; });
        case MAXIMUM:
            return for_strip([](double x, double y) { return ((y > x) | (x != x)) ? y : x; });
        case NEGATE:
            return for_strip([](double x, double) { return -x; });
        case ROOT:
            return for_strip([](double x, double) { return sqrt(x); });
    }
}

// The pairs on which some output is not zero. The first outputs of the program may be left out.
struct Combined {
    Array<i64> offsets;
    Array<int> indices;
    std::vector<Array<double>> outputs;
};

// One thread's work on a piece, which is a range of rows.
class Combiner {
public:
    Combiner(const std::vector<Csr>& matrices, Program program, double missing, size_t outputs)
        : matrices_(matrices),
          program_(program),
          missing_(missing),
          registers_(program.length() * STRIP),
          outputs_(outputs) {
        for (i64 step = 0; step < program.length(); ++step) {
            if (program.steps[3 * step] != CONSTANT) continue;
            std::fill_n(register_of(step), STRIP, program.constants[program.steps[3 * step + 1]]);
        }
    }

    bool has_probe_fired() const { return has_probe_fired_; }

    // Returns the number of pairs that are kept.
    i64 evaluate(i64 first, i64 last) {
        unite_rows(first, last);
        i64 pairs = (i64)ends_.back();
        for (std::vector<double>& output : outputs_) grow(output, pairs + 1);
        grow(kept_before_, pairs + STRIP + 1);
        kept_before_[0] = 0;
        for (i64 start = 0; start < pairs; start += STRIP) {
            int length = (int)std::min<i64>(STRIP, pairs - start);
            run_program(start, length);
            keep_pairs(start, length);
        }
        return kept_before_[pairs];
    }

    // Copies the kept pairs to their place.
    void write(i64 first_row, i64 start, const Combined& result) const {
        i64 count = kept_before_[ends_.back()];
        for (size_t row = 0; row < ends_.size(); ++row) {
            result.offsets[first_row + row + 1] = start + kept_before_[ends_[row]];
        }
        std::copy_n(columns_.data(), count, result.indices.data + start);
        for (size_t at = 0; at < outputs_.size(); ++at) {
            std::copy_n(outputs_[at].data(), count, result.outputs[at].data + start);
        }
    }

private:
    template <class T>
    static void grow(std::vector<T>& buffer, i64 size) {
        if ((i64)buffer.size() < size) buffer.resize(size);
    }

    double* register_of(i64 step) { return &registers_[step * STRIP]; }

    // Lists the union of the matrices' rows in `columns_`, and their values in `inputs_`.
    void unite_rows(i64 first, i64 last) {
        // The rows are first copied, each with an end mark, so that merging needs no other test.
        heads_.clear();
        i64 marked = 0;
        for (const Csr& matrix : matrices_) {
            heads_.push_back(marked);
            marked += matrix.offsets[last] - matrix.offsets[first] + (last - first);
        }
        grow(marked_, marked);
        grow(places_, marked);
        int* copy = marked_.data();
        for (const Csr& matrix : matrices_) {
            for (i64 row = first; row < last; ++row) {
                const int* columns = matrix.indices.data;
                copy = std::copy(columns + matrix.offsets[row], columns + matrix.offsets[row + 1],
                                 copy);
                *copy++ = NO_COLUMN;
            }
        }
        room_ = marked + 1;
        grow(columns_, room_);
        ends_.resize(last - first);
        merge_rows();
        spread_values(first, last);
    }

    // With a fixed number of matrices, the compiler keeps their heads in registers.
    template <size_t COUNT = 2>
    void merge_rows() {
        if constexpr (COUNT > MOST_FIXED_MATRICES) {
            merge_from(heads_);
        } else if (heads_.size() == COUNT) {
            std::array<i64, COUNT> heads;
            std::copy_n(heads_.begin(), COUNT, heads.begin());
            merge_from(heads);
        } else {
            merge_rows<COUNT + 1>();
        }
    }

    // Each turn takes the least column at the heads. Where that is the end mark, a row ends.
    void merge_from(auto heads) {
        const int* marked = marked_.data();
        int* columns = columns_.data();
        i64* places = places_.data();
        i64* ends = ends_.data();
        i64 pairs = 0;
        for (size_t row = 0, rows = ends_.size(); row < rows;) {
            int least = NO_COLUMN;
            for (i64 head : heads) least = std::min(least, marked[head]);
            for (i64& head : heads) {
                places[head] = pairs;
                head += marked[head] == least;
            }
            columns[pairs] = least;
            ends[row] = pairs;
            pairs += least != NO_COLUMN;
            row += least == NO_COLUMN;
        }
    }

    void spread_values(i64 first, i64 last) {
        grow(inputs_, room_ * matrices_.size());
        double* inputs = inputs_.data();
        const i64* place = places_.data();
        for (const Csr& matrix : matrices_) {
            std::fill_n(inputs, ends_.back(), missing_);
            for (i64 row = first; row < last; ++row, ++place) {
                for (i64 entry = matrix.offsets[row]; entry < matrix.offsets[row + 1]; ++entry) {
                    inputs[*place++] = matrix.values[entry];
                }
            }
            inputs += room_;
        }
    }

    void run_program(i64 start, int length) {
        for (i64 step = 0; step < program_.length(); ++step) {
            const int* words = &program_.steps[3 * step];
            if (words[0] == INPUT) {
                std::copy_n(&inputs_[step * room_ + start], length, register_of(step));
            } else if (words[0] != CONSTANT) {
                run_step(words[0], register_of(words[1]), register_of(words[2]), register_of(step));
            }
        }
    }

    void keep_pairs(i64 start, int length) {
        u8 is_kept[STRIP] = {};
        for (int step : program_.outputs) {
            const double* values = register_of(step);
            for (int at = 0; at < STRIP; ++at) is_kept[at] |= values[at] != 0;
        }
        if (program_.probe >= 0 && !has_probe_fired_) {
            const double* probe = register_of(program_.probe);
            has_probe_fired_ = std::any_of(probe, probe + length, [](double x) { return x != 0; });
        }
        i64* places = &kept_before_[start];
        i64 kept = places[0];
        for (int at = 0; at < length; ++at) {
            columns_[kept] = columns_[start + at];
            places[at + 1] = kept += is_kept[at];
        }
        const int* steps = program_.outputs.end() - outputs_.size();
        for (std::vector<double>& output : outputs_) {
            const double* values = register_of(*steps++);
            for (int at = 0; at < length; ++at) output[places[at]] = values[at];
        }
    }

    const std::vector<Csr>& matrices_;
    const Program program_;
    const double missing_;
    std::vector<double> registers_;  // a strip for each step
    std::vector<std::vector<double>> outputs_;
    std::vector<int> marked_;       // the piece's columns, matrix after matrix
    std::vector<i64> places_;       // of each of those among the pairs
    std::vector<i64> heads_;        // where each matrix begins in `marked_`
    std::vector<i64> ends_;         // of each row's pairs
    std::vector<int> columns_;      // by pair; the kept ones are then moved to the front
    std::vector<double> inputs_;    // `room_` values for each matrix
    std::vector<i64> kept_before_;  // by pair
    i64 room_ = 0;
    bool has_probe_fired_ = false;
};

// Cuts the rows into pieces of about PIECE entries, and returns their bounds.
std::vector<i64> cut_rows(const std::vector<Csr>& matrices) {
    auto entries_before = [&](i64 row) {
        i64 entries = 0;
        for (const Csr& matrix : matrices) entries += matrix.offsets[row];
        return entries;
    };
    std::vector<i64> bounds{0};
    for (i64 size = matrices[0].size(); bounds.back() < size;) {
        i64 wanted = entries_before(bounds.back()) + PIECE;
        i64 low = bounds.back() + 1;
        for (i64 high = size; low < high;) {
            i64 middle = (low + high) / 2;
            entries_before(middle) < wanted ? low = middle + 1 : high = middle;
        }
        bounds.push_back(low);
    }
    return bounds;
}

// Returns whether the probe fired. The first offset comes as zero.
i64 combine(ThreadPool& pool, std::vector<Csr> matrices, Program program, double missing,
            Combined result) {
    std::vector<i64> bounds = cut_rows(matrices);
    i64 pieces = (i64)bounds.size() - 1;
    int threads = pool.threads_for(pieces * PIECE / 2);
    // Pieces are taken in order, since each learns from the one before it where to write.
    std::atomic<i64> taken = 0, placed = 0;
    std::atomic<bool> has_probe_fired = false, has_failed = false;
    i64 stored = 0;
    pool.run(threads, threads, [&](i64, int) {
        try {
            Combiner combiner(matrices, program, missing, result.outputs.size());
            for (i64 piece; (piece = taken++) < pieces;) {
                i64 count = combiner.evaluate(bounds[piece], bounds[piece + 1]);
                spin_until([&] { return placed == piece || has_failed; });
                if (has_failed) return;
                i64 start = stored;
                stored += count;
                ++placed;
                combiner.write(bounds[piece], start, result);
            }
            if (combiner.has_probe_fired()) has_probe_fired = true;
        } catch (...) {
            has_failed = true;
            throw;
        }
    });
    return has_probe_fired;
}

}  // namespace

EXPORT(combine)
