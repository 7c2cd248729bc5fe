// One step of the block model. numpy_kernels/polish.py states the same plainly, and
// contracts/polish.py explains the constants and the structs.

#include "binding.h"

namespace {

constexpr int CLASSES = 32;

// Origin of both: guesses. They change no result.
constexpr i64 NODES_PER_TASK = 256;
constexpr int ENTRIES_AHEAD = 16;

// A cell of the table holds a community's bonus above these two bits.
constexpr i64 USED = 1;
constexpr i64 OPEN = 2;  // The node may join it.
constexpr i64 UNIT = 4;

struct BlockModel {
    Int32s classes;
    Int64s between, bonus;
    Floats expected, self_rate, prior, noise;
    Int64s likely;
};

struct Draws {
    Array<int> labels;
    Array<u8> settled;
    Array<i64> inside, blocks;
};

struct Step {
    Level stack, traits;
    Int32s labels;
    BlockModel model;
    i64 key;
    double settled_lead;
};

// One thread's draws.
class Drawer {
public:
    Drawer(const Step& step, Draws draws, i64* cells)
        : step_(step),
          draws_(draws),
          communities_(step.model.prior.size),
          layers_(step.model.bonus.size / communities_),
          cells_(cells),
          found_(uninitialised<int>(communities_ + 1)),
          blocks_(draws.blocks.size) {}

    void draw(int node, i64 place) {
        count_ = 0;
        std::fill_n(by_class_, CLASSES, 0);
        add(step_.labels[node], 0, OPEN);
        for (i64 layer = 0; layer < layers_; ++layer) add_layer(node, place, layer);
        i64 first_trait = step_.traits.size() ? step_.traits.starts[node] : 0;
        i64 last_trait = step_.traits.size() ? step_.traits.ends[node] : 0;
        if (last_trait > first_trait && communities_ <= CLASSES) {
            for (int option = 0; option < communities_; ++option) add(option, 0, OPEN);
        }
        choose(node, place, first_trait, last_trait);
    }

    void add_blocks_to(Array<i64> blocks) const {
        for (i64 cell = 0; cell < blocks.size; ++cell) blocks[cell] += blocks_[cell];
    }

private:
    INLINE void add(int community, i64 bonus, i64 flag) {
        i64 cell = cells_[community];
        found_[count_] = community;
        count_ += !cell;
        cells_[community] = (cell + bonus * UNIT) | USED | flag;
    }

    INLINE void add_layer(int node, i64 place, i64 layer) {
        const Level& stack = step_.stack;
        const BlockModel& model = step_.model;
        const Int32s labels = step_.labels;
        const int home = labels[node];
        i64 links[CLASSES] = {};
        u32 classes_met = 0;
        i64 inside = 0;
        i64 row = layer * labels.size + node;
        for (i64 entry = stack.starts[row], end = stack.ends[row]; entry < end; ++entry) {
            i64 ahead = std::min(entry + ENTRIES_AHEAD, stack.targets.size - 1);
            prefetch(&labels[neighbour_of(stack.targets[ahead])]);
            int target = stack.targets[entry];
            if (neighbour_of(target) == node) continue;
            int met = labels[neighbour_of(target)];
            i64 weight = stack.weight(entry);
            add(met, weight * model.bonus[layer * communities_ + met], OPEN & ~(target >> 31));
            links[model.classes[met]] += weight;
            classes_met |= 1u << model.classes[met];
            inside += weight & -(i64)(met == home);
        }
        draws_.inside[place * layers_ + layer] = inside;
        for (; classes_met; classes_met &= classes_met - 1) {
            int met = __builtin_ctz(classes_met);
            blocks_[(layer * CLASSES + model.classes[home]) * CLASSES + met] += links[met];
            const i64* rates = &model.between[(layer * CLASSES + met) * CLASSES];
            int used = (int)std::min<i64>(CLASSES, communities_);
            for (int other = 0; other < used; ++other)
                by_class_[other] += links[met] * rates[other];
        }
    }

    INLINE double score(int node, int option, i64 bonus, i64 first_trait, i64 last_trait) const {
        const BlockModel& model = step_.model;
        bool at_home = option == step_.labels[node];
        i64 support = bonus + by_class_[model.classes[option]];
        for (i64 entry = first_trait; entry < last_trait; ++entry) {
            i64 cell = (step_.traits.targets[entry] * communities_ + option) * 2 + at_home;
            support += step_.traits.weights[entry] * model.likely[cell];
        }
        double score = (double)support + model.prior[option];
        for (i64 layer = 0; layer < layers_; ++layer) {
            double degree = (double)step_.stack.masses[node * layers_ + layer];
            i64 cell = layer * communities_ + option;
            double self_rate = at_home ? model.self_rate[cell] : 0.0;
            score -= degree * (model.expected[cell] - degree * self_rate);
        }
        return score;
    }

    INLINE void choose(int node, i64 place, i64 first_trait, i64 last_trait) {
        const Floats noise = step_.model.noise;
        const int noise_shift = 65 - bit_length(noise.size);
        Choice best{LOWEST, 0};
        double staying = 0;
        double rival = LOWEST;
        for (int at = 0; at < count_; ++at) {
            int option = found_[at];
            i64 cell = cells_[option];
            cells_[option] = 0;
            if (!(cell & OPEN)) continue;
            double plain = score(node, option, cell >> 2, first_trait, last_trait);
            if (option == step_.labels[node]) {
                staying = plain;
            } else {
                rival = larger(rival, plain);
            }
            u64 hash = mix(((u64)node << 32 | option) * GOLDEN + step_.key);
            best.consider(plain + noise[hash >> noise_shift], option);
        }
        draws_.labels[place] = best.rank;
        draws_.settled[place] = staying - step_.settled_lead > rival;
    }

    const Step step_;
    const Draws draws_;
    const i64 communities_, layers_;
    i64* const cells_;              // by community
    std::unique_ptr<int[]> found_;  // the communities that the node has met
    int count_ = 0;
    i64 by_class_[CLASSES];  // the support for a community of each class
    std::vector<i64> blocks_;
};

// `draws.blocks` comes as zeros.
void draw_communities(ThreadPool& pool, Step step, Int32s nodes, Draws draws) {
    int threads = pool.threads_for(step.stack.work() + step.traits.work());
    std::vector<std::unique_ptr<Drawer>> drawers(threads);
    i64 tasks = (nodes.size + NODES_PER_TASK - 1) / NODES_PER_TASK;
    pool.run(threads, tasks, [&](i64 task, int thread) {
        auto& drawer = drawers[thread];
        if (!drawer) {
            i64* cells = pool.table<i64>(thread, step.model.prior.size);
            drawer = std::make_unique<Drawer>(step, draws, cells);
        }
        i64 last = std::min((task + 1) * NODES_PER_TASK, nodes.size);
        for (i64 place = task * NODES_PER_TASK; place < last; ++place) {
            drawer->draw(nodes[place], place);
        }
    });
    for (const auto& drawer : drawers) {
        if (drawer) drawer->add_blocks_to(draws.blocks);
    }
}

}  // namespace

EXPORT(draw_communities)
