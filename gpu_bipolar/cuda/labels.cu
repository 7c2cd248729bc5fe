// Passes over nodes and their labels.

KERNEL sum_masses(const i64* masses, i64 width, const int* labels, i64 size, i64* totals) {
    FOR_EACH(item, size * width) {
        i64 mass = masses[item];
        if (mass) add(totals + labels[item / width] * width + item % width, mass);
    }
}

// `found` comes as zeros, so a first node is kept as its distance from the end.
KERNEL census(const int* labels, i64 size, i64 count, int* found) {
    FOR_EACH(node, size) {
        atomicAdd(found + labels[node], 1);
        atomicMax(found + count + labels[node], (int)(size - node));
    }
}

KERNEL count_back(int* firsts, i64 count, i64 size) {
    FOR_EACH(item, count) firsts[item] = (int)size - firsts[item];
}

// Every writer stores the same value.
KERNEL mark_used(const int* labels, i64 size, int* used) { FOR_EACH(node, size) used[labels[node]] = 1; }

KERNEL compose(const int* coarser, const int* finer, i64 size, int* composed) {
    FOR_EACH(node, size) composed[node] = coarser[finer[node]];
}

KERNEL sum_penalties(const i64* totals, i64 width, i64 count, double b00, double b01, double b11,
                     double unit, i64* sum) {
    i64 thread_sum = 0;
    FOR_EACH(item, count) {
        thread_sum += scalar_rules::rounded_penalty({b00, b01, b11, unit}, totals + item * width, width);
    }
    add_from_warp(sum, thread_sum);
}

// Union-find. A parent is never above its child, so each part's root is its first node.
HELPER int root_of(volatile int* parents, int node) {
    for (int parent; (parent = parents[node]) != node; node = parent) {
        int grandparent = parents[parent];
        if (grandparent != parent) atomicMin((int*)parents + node, grandparent);
    }
    return node;
}

HELPER void unite(int* parents, int one, int other) {
    while ((one = root_of(parents, one)) != (other = root_of(parents, other))) {
        int high = one > other ? one : other;
        if (atomicCAS(parents + high, high, one + other - high) == high) return;
    }
}

KERNEL unite_pairs(const int* ends, i64 count, int* parents) {
    FOR_EACH(item, count) unite(parents, ends[item], ends[count + item]);
}

KERNEL unite_inside(LEVEL_PARAMETERS, i64 entries, const int* labels, int* parents) {
    FOR_EACH(entry, entries) {
        int row = (int)row_of(ends, size, entry);
        int target = targets[entry];
        if (target >= 0 && target < row && labels[row] == labels[target]) unite(parents, row, target);
    }
}

KERNEL find_roots(int* parents, i64 size, int* roots) {
    FOR_EACH(node, size) roots[node] = root_of(parents, (int)node);
}

// As `census` for the labels below `room`; then the last element counts all communities.
KERNEL census_so_far(const int* labels, i64 size, i64 room, int* found) {
    int count = 0;
    FOR_EACH(node, size) {
        int label = labels[node];
        count = max(count, label + 1);
        if (label >= room) continue;
        atomicAdd(found + label, 1);
        atomicMax(found + room + label, (int)(size - node));
    }
    if (count) atomicMax(found + 2 * room, count);
}

HELPER i64 cell_key(int first, int second) { return (i64)first << 32 | second; }

KERNEL cell_keys(const int* first, const int* second, i64 size, i64* keys) {
    FOR_EACH(node, size) keys[node] = cell_key(first[node], second[node]);
}

// `cells` gets each distinct key, and where its run begins.
KERNEL list_runs(const i64* keys, i64 size, const int* bits, const i64* before, i64* cells) {
    const Marks marks = {bits, before};
    FOR_EACH(item, size) {
        if (!marks.has(item)) continue;
        cells[2 * marks.rank(item)] = keys[item];
        cells[2 * marks.rank(item) + 1] = item;
    }
}

KERNEL find_cells(const int* first, const int* second, i64 size, const i64* keys, i64 count, int* cells) {
    FOR_EACH(node, size) cells[node] = (int)lower_bound(keys, 0, count, cell_key(first[node], second[node]));
}

// The values have 4 or 8 bytes each, and lie `stride` bytes apart.
KERNEL mark_above(const char* values, i64 stride, i64 bytes, i64 size, i64 bound, int* bits, i64* before) {
    FOR_WARPS(item, size) {
        const char* value = values + item * stride;
        mark(bits, before, item, item < size && (bytes == 8 ? *(const i64*)value : *(const int*)value) > bound);
    }
}

KERNEL list_marked(const int* bits, const i64* before, i64 size, int* positions) {
    const Marks marks = {bits, before};
    FOR_EACH(item, size) if (marks.has(item)) positions[marks.rank(item)] = (int)item;
}
