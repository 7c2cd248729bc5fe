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
    i64 value_mask;  // 0 if all values are one element
    i64 base;        // the entries of all earlier matrices
};

struct Outputs {
    double* arrays[OUTPUTS];
};

struct Pair {
    bool owned;
    int column;
    unsigned code;  // a bit for each of the first matrices that stores the pair
    i64 place;
    double probe, outputs[OUTPUTS];
};

// `kept` is empty while the pairs are still being marked.
HELPER Pair evaluate(const Source* sources, i64 size, i64 item, double missing,
                     const double* constants, Marks kept) {
    int owner = INPUTS - 1;
    while (sources[owner].base > item) --owner;
    i64 owner_entry = item - sources[owner].base;
    i64 row = row_of(sources[owner].offsets + 1, size, owner_entry);
    Pair pair;
    pair.owned = false;
    pair.column = sources[owner].indices[owner_entry];
    pair.place = pair.code = 0;
    double inputs[INPUTS];
#pragma unroll
    for (int number = 0; number < INPUTS; ++number) {
        Source source = sources[number];
        i64 end = source.offsets[row + 1];
        i64 entry = owner_entry;
        if (number != owner) entry = lower_bound(source.indices, source.offsets[row], end, pair.column);
        bool stored = entry < end && source.indices[entry] == pair.column;
        if (stored && number < owner) return pair;
        inputs[number] = stored ? source.values[entry & source.value_mask] : missing;
        if (stored && number < CODE_BITS) pair.code |= 1u << number;
        if (kept.bits) pair.place += kept.rank(source.base + entry) - kept.rank(source.base);
    }
    pair.owned = true;
    pair.probe = formula(inputs, constants, pair.outputs);
    return pair;
}

KERNEL mark_pairs(const i64* sources, i64 size, i64 count, double missing, const double* constants,
                  int* bits, i64* before, u8* probe_fired) {
    FOR_WARPS(item, count) {
        bool keep = false;
        if (item < count) {
            Pair pair = evaluate((const Source*)sources, size, item, missing, constants, {});
            if (pair.owned) {
#pragma unroll
                for (int output = 0; output < OUTPUTS; ++output) keep |= pair.outputs[output] != 0;
                if (pair.probe != 0) *probe_fired = 1;
            }
        }
        mark(bits, before, item, keep);
    }
}

// With `codes`, each output is a table by code.
KERNEL write_pairs(const i64* sources, i64 size, i64 count, double missing, const double* constants,
                   const int* bits, const i64* before, i64* offsets, int* indices, u8* codes,
                   Outputs outputs) {
    const Marks kept = {bits, before};
    FOR_EACH(row, size + 1) {
        i64 offset = 0;
        for (int number = 0; number < INPUTS; ++number) {
            Source source = ((const Source*)sources)[number];
            offset += kept.rank(source.base + source.offsets[row]) - kept.rank(source.base);
        }
        offsets[row] = offset;
    }
    FOR_EACH(item, count) {
        if (!kept.has(item)) continue;
        Pair pair = evaluate((const Source*)sources, size, item, missing, constants, kept);
        indices[pair.place] = pair.column;
        if (codes) codes[pair.place] = (u8)pair.code;
#pragma unroll
        for (int output = 0; output < OUTPUTS; ++output) {
            store_value(outputs.arrays[output], codes, codes ? pair.code : pair.place, pair.outputs[output]);
        }
    }
}
