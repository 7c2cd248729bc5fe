// Connected parts, by union-find. A parent is never above its child, so a root is the first node
// of its part, in whatever order the threads unite them.

#include "binding.h"

namespace {

int root_of(Array<int> parents, int node) {
    for (int parent; (parent = shared_load(parents[node])) != node; node = parent) {
        // Any ancestor will do as a parent, so it does not matter which thread writes last.
        int grandparent = shared_load(parents[parent]);
        if (grandparent != parent) shared_store(parents[node], grandparent);
    }
    return node;
}

void unite(Array<int> parents, int one, int other) {
    while ((one = root_of(parents, one)) != (other = root_of(parents, other))) {
        int high = std::max(one, other);
        if (__sync_bool_compare_and_swap(&parents[high], high, std::min(one, other))) return;
    }
}

void unite_links(ThreadPool& pool, Array<int> parents, Int32s firsts, Int32s seconds) {
    pool.for_ranges(firsts.size, firsts.size, [&](i64 first, i64 last) {
        for (i64 link = first; link < last; ++link) unite(parents, firsts[link], seconds[link]);
    });
}

// Follows up to `most` edges from each of some nodes into its own community.
void unite_inside(ThreadPool& pool, Array<int> parents, Level level, Int32s labels, Int32s nodes,
                  i64 most) {
    pool.for_ranges(nodes.size, nodes.size, [&](i64 first, i64 last) {
        for (i64 place = first; place < last; ++place) {
            int node = nodes[place];
            i64 left = most;
            for (i64 entry = level.starts[node]; left && entry < level.ends[node]; ++entry) {
                int target = level.targets[entry];
                if (target < 0 || labels[target] != labels[node]) continue;
                unite(parents, node, target);
                --left;
            }
        }
    });
}

// Numbers the parts in the order of their first nodes.
void number_parts(ThreadPool&, Int32s parents, Array<int> parts) {
    int count = 0;
    for (i64 node = 0; node < parents.size; ++node) {
        parts[node] = parents[node] == node ? count++ : parts[parents[node]];
    }
}

}  // namespace

EXPORT(unite_links)
EXPORT(unite_inside)
EXPORT(number_parts)
