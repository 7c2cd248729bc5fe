// Draw each node's community from the block model. numpy_kernels/polish.py states the same plainly,
// and contracts/polish.py explains the structs.

#pragma once

#include <utility>

#include "block_model.h"
#include "thread_pool.h"

struct BlockModel {
    Int32s classes;
    Array<i64> between, bonus;
    Array<double> expected, self_rate, prior;
    Floats noise;
    Int64s likely;
};

struct Draws {
    Array<int> labels;
    Array<u8> settled;
    Array<i64> inside, blocks;
};

struct Drawing {
    Level stack, traits;
    Int32s labels;
    BlockModel model;
};

// One thread's draws. With ONE_CLASS, all communities are of class 0.
template <bool ONE_CLASS>
class Drawer {
public:
    Drawer(const Drawing& drawing, u64 key, Draws draws, i64* cells)
        : drawing_(drawing),
          key_(key),
          draws_(draws),
          communities_(drawing.model.prior.size),
          layers_(drawing.model.bonus.size / communities_),
          cells_(cells),
          found_(uninitialised<int>(communities_ + 1)),
          blocks_(draws.blocks.size) {}

    void draw(int node, i64 place) {
        const int home = drawing_.labels[node];
        std::fill_n(by_class_, USED_CLASSES, 0);
        found_[0] = home;
        cells_[home] = USED | OPEN;
        int count = 1;
        for (i64 layer = 0; layer < layers_; ++layer) {
            count = add_layer(node, home, place, layer, count);
        }
        if (count > 1) return choose(node, place, count);
        cells_[home] = 0;
        draws_.labels[place] = home;
        draws_.settled[place] = true;
    }

    void add_blocks_to(Array<i64> blocks) const {
        for (i64 cell = 0; cell < blocks.size; ++cell) blocks[cell] += blocks_[cell];
    }

private:
    static constexpr int USED_CLASSES = ONE_CLASS ? 1 : CLASSES;
    static constexpr int ENTRIES_AHEAD = 16;  // It changes no result.
    // A cell of the table holds a community's bonus above these two bits.
    static constexpr i64 USED = 1;
    static constexpr i64 OPEN = 2;  // The node may join it.
    static constexpr i64 UNIT = 4;

    INLINE int class_of(int community) const {
        return ONE_CLASS ? 0 : drawing_.model.classes[community];
    }

    // Returns the number of communities that the node has now met.
    INLINE int add_layer(int node, int home, i64 place, i64 layer, int count) {
        const Level stack = drawing_.stack;
        const Int32s labels = drawing_.labels;
        const i64* const bonus = &drawing_.model.bonus[layer * communities_];
        i64* const cells = cells_;
        int* const found = found_.get();
        i64 links[USED_CLASSES] = {};
        u32 classes_met = ONE_CLASS;
        i64 inside = 0;
        i64 row = layer * labels.size + node;
        for (i64 entry = stack.starts[row], end = stack.ends[row]; entry < end; ++entry) {
            i64 ahead = std::min(entry + ENTRIES_AHEAD, stack.targets.size - 1);
            prefetch(&labels[neighbour_of(stack.targets[ahead])]);
            int target = stack.targets[entry];
            if (neighbour_of(target) == node) continue;
            int met = labels[neighbour_of(target)];
            i64 weight = stack.weight(entry);
            i64 cell = cells[met];
            found[count] = met;
            count += !cell;
            cells[met] = (cell + weight * bonus[met] * UNIT) | USED | (OPEN & ~(target >> 31));
            links[class_of(met)] += weight;
            classes_met |= 1u << class_of(met);
            inside += weight & -(i64)(met == home);
        }
        draws_.inside[place * layers_ + layer] = inside;
        const int used = (int)std::min<i64>(USED_CLASSES, communities_);
        for (; classes_met; classes_met &= classes_met - 1) {
            int met = ONE_CLASS ? 0 : __builtin_ctz(classes_met);
            blocks_[(layer * CLASSES + class_of(home)) * CLASSES + met] += links[met];
            const i64* rates = &drawing_.model.between[(layer * CLASSES + met) * CLASSES];
            for (int other = 0; other < used; ++other) {
                by_class_[other] += links[met] * rates[other];
            }
        }
        return count;
    }

    // Adds to the table what a node's traits say for each community that it has met.
    INLINE void add_traits(int node, int count) {
        constexpr int AT_ONCE = 4;  // They share one pass over the traits.
        const Level& traits = drawing_.traits;
        for (int first = 0; first < count; first += AT_ONCE) {
            const i64* columns[AT_ONCE];
            for (int lane = 0; lane < AT_ONCE; ++lane) {
                int at = std::min(first + lane, count - 1);
                columns[lane] = &drawing_.model.likely[found_[at] * 2 + (at == 0)];
            }
            i64 sums[AT_ONCE] = {};
            for (i64 entry = traits.starts[node]; entry < traits.ends[node]; ++entry) {
                const i64 row = traits.targets[entry] * communities_ * 2;
                for (int lane = 0; lane < AT_ONCE; ++lane) {
                    sums[lane] += traits.weights[entry] * columns[lane][row];
                }
            }
            for (int at = first; at < std::min(first + AT_ONCE, count); ++at) {
                cells_[found_[at]] += sums[at - first] * UNIT;
            }
        }
    }

    INLINE double score(int node, int option, bool at_home, i64 bonus) const {
        const BlockModel& model = drawing_.model;
        const i64 support = bonus + by_class_[class_of(option)];
        double score = (double)support + model.prior[option];
        for (i64 layer = 0; layer < layers_; ++layer) {
            double degree = (double)drawing_.stack.masses[node * layers_ + layer];
            i64 cell = layer * communities_ + option;
            double self_rate = at_home ? model.self_rate[cell] : 0.0;
            score -= degree * (model.expected[cell] - degree * self_rate);
        }
        return score;
    }

    // The first community that was found is the node's own.
    INLINE void choose(int node, i64 place, int count) {
        const Floats noise = drawing_.model.noise;
        const int noise_shift = 65 - bit_length(noise.size);
        if (drawing_.traits.size()) add_traits(node, count);
        Choice best{LOWEST, 0};
        auto consider = [&](int option, bool at_home) {
            i64 cell = std::exchange(cells_[option], 0);
            if (!(cell & OPEN)) return LOWEST;
            double plain = score(node, option, at_home, cell >> 2);
            u64 hash = mix(((u64)node << 32 | option) * GOLDEN + key_);
            best.consider(plain + noise[hash >> noise_shift], option);
            return plain;
        };
        const double staying = consider(found_[0], true);
        double rival = LOWEST;
        for (int at = 1; at < count; ++at) rival = larger(rival, consider(found_[at], false));
        draws_.labels[place] = best.rank;
        draws_.settled[place] = staying - SETTLED > rival;
    }

    const Drawing drawing_;
    const u64 key_;
    const Draws draws_;
    const i64 communities_, layers_;
    i64* const cells_;              // by community
    std::unique_ptr<int[]> found_;  // the communities that the node has met
    i64 by_class_[USED_CLASSES];    // the support for a community of each class
    std::vector<i64> blocks_;
};
