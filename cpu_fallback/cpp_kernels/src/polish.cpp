// The steps of polish. numpy_kernels/chain.py states the same plainly.

#include <numeric>

#include "binding.h"
#include "drawer.h"

namespace {

constexpr i64 NODES_PER_TASK = 256;  // It changes no result.

// CppChain holds these arrays.
struct Chain {
    Array<int> labels;
    Bytes is_free;
    Array<int> unsettled, visited;
    Bytes repels;  // by layer
    i64 one_rate_across;
    // What the last survey met. The tallies are by community and layer.
    Array<double> log_sizes;
    Array<i64> volumes, inside;
    Array<double> contrasts;
    Draws draws;  // Its blocks too are those of the last survey.

    i64 layers() const { return repels.size; }

    Tally tally(i64 layer) const {
        const i64* blocks = &draws.blocks[layer * CLASSES * CLASSES];
        return {
            log_sizes.size, {&volumes[layer], layers()}, {&inside[layer], layers()}, {blocks, 1}};
    }

    // Totals a column for each layer by community.
    std::vector<i64> by_community(const i64* by_node) const {
        std::vector<i64> totals(volumes.size);
        const i64 width = layers();
        for (i64 layer = 0; layer < width; ++layer) {
            for (i64 node = 0; node < labels.size; ++node) {
                totals[labels[node] * width + layer] += by_node[node * width + layer];
            }
        }
        return totals;
    }

    void apply(ThreadPool& pool, Int32s nodes, const Step& step, Array<int> ballot) const {
        pool.for_ranges(nodes.size, nodes.size, [&](i64 first, i64 last) {
            for (i64 place = first; place < last; ++place) {
                int node = nodes[place];
                int drawn = is_free[node] ? draws.labels[place] : labels[node];
                if (step.votes) ballot[node] = drawn;
                labels[node] = step.lets_move(node) ? drawn : labels[node];
            }
        });
    }
};

template <class Drawer>
void draw_with(ThreadPool& pool, const Drawing& drawing, u64 key, Int32s nodes, Draws draws) {
    const double share = (double)nodes.size / (double)drawing.labels.size;
    const int threads =
        pool.threads_for((i64)(share * (double)(drawing.stack.work() + drawing.traits.work())));
    std::vector<std::unique_ptr<Drawer>> drawers(threads);
    i64 tasks = (nodes.size + NODES_PER_TASK - 1) / NODES_PER_TASK;
    pool.run(threads, tasks, [&](i64 task, int thread) {
        auto& drawer = drawers[thread];
        if (!drawer) {
            i64* cells = pool.table<i64>(thread, drawing.model.prior.size);
            drawer = std::make_unique<Drawer>(drawing, key, draws, cells);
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

// Adds the weights between classes to `draws.blocks`.
void draw_communities(ThreadPool& pool, Drawing drawing, i64 key, Int32s nodes, Draws draws) {
    const bool has_one_class = drawing.model.classes.end()[-1] == 0;
    auto draw = has_one_class ? draw_with<Drawer<true>> : draw_with<Drawer<false>>;
    draw(pool, drawing, key, nodes, draws);
}

void set_prior(const Chain& chain, const BlockModel& model, const Step& step) {
    for (i64 community = 0; community < model.prior.size; ++community) {
        model.prior[community] = rint(step.size_weight * NAT * chain.log_sizes[community]);
    }
}

// Returns the number of unsettled nodes, which it lists.
i64 survey_nodes(ThreadPool& pool, Chain chain, Drawing drawing, Step step, Array<int> ballot) {
    const std::vector<i64> volumes = chain.by_community(drawing.stack.masses.data);
    Fitting room;
    for (i64 layer = 0; layer < chain.layers(); ++layer) {
        const Column present = {&volumes[layer], chain.layers()};
        fit_layer(chain.tally(layer), present, chain.repels[layer], chain.one_rate_across,
                  drawing.model, layer, room);
    }
    std::vector<int> sizes(chain.log_sizes.size);
    for (int label : chain.labels) ++sizes[label];
    std::transform(sizes.begin(), sizes.end(), chain.log_sizes.begin(),
                   [](int size) { return natural_log(larger(size, 1.0)); });
    set_prior(chain, drawing.model, step);

    std::iota(chain.visited.begin(), chain.visited.end(), 0);
    const Int32s everyone = {chain.visited.data, chain.visited.size};
    std::ranges::fill(chain.draws.blocks, 0);
    draw_communities(pool, drawing, step.key, everyone, chain.draws);
    std::ranges::copy(volumes, chain.volumes.begin());
    std::ranges::copy(chain.by_community(chain.draws.inside.data), chain.inside.begin());
    for (i64 layer = 0; layer < chain.layers(); ++layer) {
        const PooledRates rates = pooled_rates(chain.tally(layer), room);
        chain.contrasts[layer] = rates.within / rates.across;
    }
    i64 count = 0;
    for (int node : everyone) {
        chain.unsettled[count] = node;
        count += chain.is_free[node] & !chain.draws.settled[node];
    }
    chain.apply(pool, everyone, step, ballot);
    return count;
}

void redraw_nodes(ThreadPool& pool, Chain chain, Drawing drawing, Step step, Array<int> ballot,
                  i64 unsettled) {
    set_prior(chain, drawing.model, step);
    Int32s nodes = {chain.visited.data, 0};
    for (int node : Int32s{chain.unsettled.data, unsettled}) {
        chain.visited[nodes.size] = node;
        nodes.size += step.votes || step.lets_move(node);
    }
    std::vector<i64> unused_blocks(chain.draws.blocks.size);
    Draws draws = chain.draws;
    draws.blocks.data = unused_blocks.data();
    draw_communities(pool, drawing, step.key, nodes, draws);
    chain.apply(pool, nodes, step, ballot);
}

}  // namespace

EXPORT(draw_communities)
EXPORT(survey_nodes)
EXPORT(redraw_nodes)
