// A pointwise formula on the union of sorted matrices, without a sort.
// Generated code in front of this file defines INPUTS, OUTPUTS and formula().
//
// A pair belongs to the first matrix that stores it. Counting the kept pairs before it in every
// matrix gives its place in the result.

// One row of the `sources` array.
struct Source {
    const i64* offsets;
    const int* indices;
    const double* values;
    i64 base;  // the entries of all earlier matrices
};

struct Pair {
    bool owned;
    int column;
    i64 place;
    double probe, outputs[OUTPUTS];
};

// `kept_before` is null while it is still being counted.
HELPER Pair evaluate(const Source* sources, i64 size, i64 item, double missing,
                     const double* constants, const i64* kept_before) {
    int owner = INPUTS - 1;
    while (sources[owner].base > item) --owner;
    i64 own_entry = item - sources[owner].base;
    i64 row = row_of(sources[owner].offsets + 1, size, own_entry);
    Pair pair;
    pair.owned = false;
    pair.column = sources[owner].indices[own_entry];
    pair.place = 0;
    double inputs[INPUTS];
#pragma unroll
    for (int number = 0; number < INPUTS; ++number) {
        Source source = sources[number];
        i64 end = source.offsets[row + 1], entry = own_entry;
        if (number != owner) entry = lower_bound(source.indices, source.offsets[row], end, pair.column);
        bool stored = entry < end && source.indices[entry] == pair.column;
        if (stored && number < owner) return pair;
        inputs[number] = stored ? source.values[entry] : missing;
        if (kept_before) pair.place += kept_before[source.base + entry] - kept_before[source.base];
    }
    pair.owned = true;
    pair.probe = formula(inputs, constants, pair.outputs);
    return pair;
}

KERNEL mark_pairs(const i64* sources, i64 size, i64 count, double missing, const double* constants,
                  u8* kept, u8* probe_fired) {
    FOR_EACH(item, count) {
        Pair pair = evaluate((const Source*)sources, size, item, missing, constants, nullptr);
        bool keep = false;
        if (pair.owned) {
#pragma unroll
            for (int output = 0; output < OUTPUTS; ++output) keep |= pair.outputs[output] != 0;
            if (pair.probe != 0) *probe_fired = 1;
        }
        kept[item] = keep;
    }
}

KERNEL write_pairs(const i64* sources, i64 size, i64 count, double missing, const double* constants,
                   const i64* kept_before, int* indices, double* outputs) {
    i64 stored = kept_before[count];
    FOR_EACH(item, count) {
        if (kept_before[item + 1] == kept_before[item]) continue;
        Pair pair = evaluate((const Source*)sources, size, item, missing, constants, kept_before);
        indices[pair.place] = pair.column;
#pragma unroll
        for (int output = 0; output < OUTPUTS; ++output) {
            outputs[output * stored + pair.place] = pair.outputs[output];
        }
    }
}
