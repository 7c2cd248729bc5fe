"""One PTX instruction as C. Every register is an unsigned integer that holds the value's bits."""

import re

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {
    "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=",
    "lo": "<", "ls": "<=", "hi": ">", "hs": ">=",
}  # fmt: skip
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
# The result of each simple instruction, from its operands a, b and c of n bits.
_OF_REALS = {
    "fma": "__builtin_fma{f}({a}, {b}, {c})",
    "mad": "__builtin_fma{f}({a}, {b}, {c})",
    "abs": "__builtin_fabs{f}({a})",
    "min": "__builtin_fmin{f}({a}, {b})",
    "max": "__builtin_fmax{f}({a}, {b})",
    "copysign": "__builtin_copysign{f}({b}, {a})",
    "sqrt": "__builtin_sqrt({a})",
    "rsqrt": "1 / __builtin_sqrt({a})",
    "rcp": "1 / {a}",
    "ex2": "__builtin_exp2({a})",
    "lg2": "__builtin_log2({a})",
    "neg": "-{a}",
}
_OF_INTEGERS = {
    "cvta": "{a}",
    "neg": "-{a}",
    "abs": "{a} < 0 ? -{a} : {a}",
    "min": "{a} < {b} ? {a} : {b}",
    "max": "{a} > {b} ? {a} : {b}",
    "div": "{b} ? {a} / {b} : -1",
    "rem": "{b} ? {a} % {b} : -1",
    "shl": "(u32){b} >= {n} ? 0 : (u64){a} << (u32){b}",
    "shr": "(u32){b} >= {n} ? ({a} < 0 ? -1 : 0) : {a} >> (u32){b}",
    "popc": "__builtin_popcountll({a})",
    "clz": "{a} ? __builtin_clzll({a}) - (64 - {n}) : {n}",
    "brev": "({{ u64 r = 0; for (int i = 0; i < {n}; ++i) r = r << 1 | ({a} >> i & 1); r; }})",
}
_ATOMICS = {
    "add": "old + {b}", "or": "old | {b}", "and": "old & {b}", "xor": "old ^ {b}", "exch": "{b}",
    "min": "old < {b} ? old : {b}", "max": "old > {b} ? old : {b}",
    "cas": "old == {b} ? {c} : old",
}  # fmt: skip
# The lane that a shuffle reads, and how that must compare with its limit.
_SHUFFLES = {
    "up": ("lane - gap", ">="),
    "down": ("lane + gap", "<="),
    "bfly": ("lane ^ gap", "<="),
    "idx": ("(lane & segment) | (gap & ~segment)", "<="),
}


def bits_of(kind):
    return 8 if kind == "pred" else int(re.search(r"\d+", kind)[0])


def _c_type(kind):
    reals = {"f32": "float", "f64": "double"}
    return reals.get(kind) or f"{'s' if kind[0] == 's' else 'u'}{bits_of(kind)}"


def members(vector):
    return [member.strip() for member in vector.strip("{}").split(",")]


class Instruction:
    def __init__(self, text, symbols, has_globals):
        """`symbols` gives the addresses of variables and parameters."""
        self.text, self.symbols, self.has_globals = text, symbols, has_globals
        head, self.rest = [*text.split(None, 1), ""][:2]
        self.name, *self.modifiers = head.split(".")
        self.operands = [own.strip() for own in re.findall(r"\{[^}]*\}|[^,\s][^,]*", self.rest)]
        self.kinds = [own for own in self.modifiers if re.fullmatch(r"[subf]\d+|pred", own)]
        self.kind = self.kinds[-1] if self.kinds else "b32"
        self.width, self.is_real = bits_of(self.kind), self.kind[0] == "f"
        self.word = f"u{self.width}"

    def bits(self, operand):
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
            return f"thread->{special[1]}[{'xyz'.index(special[2])}]"
        if operand[0] == "!":
            return "!" + self.bits(operand[1:])
        if re.fullmatch(r"0[dDfF][0-9A-Fa-f]{8,16}", operand):
            return f"0x{operand[2:]}ull"
        if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", operand):
            return f"({operand.rstrip('U')}ull)"
        fixed = {"%laneid": "thread->laneid", "WARP_SZ": "32", "_": "sink"}
        return fixed.get(operand) or self.symbols.get(operand) or f"r_{operand.lstrip('%')}"

    def read(self, number, kind=None):
        kind, bits = kind or self.kind, self.bits(self.operands[number])
        if kind == "pred":
            return f"(({bits}) != 0)"
        return f"as_{kind}({bits})" if kind[0] == "f" else f"(({_c_type(kind)})({bits}))"

    def write(self, value, kind=None):
        kind = kind or self.kind
        converted = f"{kind}_bits({value})" if kind[0] == "f" else f"({_c_type(kind)})({value})"
        return f"{self.bits(self.operands[0])} = {converted};"

    def address(self, operand, size):
        base, offset = re.fullmatch(r"\[\s*([^+\]]+?)\s*(?:\+\s*(-?\w+))?\s*\]", operand).groups()
        address = f"((u64){self.bits(base)} + ({offset or 0}))"
        if {"param", "local", "const"} & set(self.modifiers):
            return address
        narrowed = f"(u32){address}" if "shared" in self.modifiers else address
        must_be_global = "global" in self.modifiers and not self.has_globals
        return f"checked({narrowed}, {size}, {int(must_be_global)})"

    def translate(self):
        if "f16" in self.kinds or "cc" in self.modifiers:
            raise NotImplementedError(self.text)
        if template := (_OF_REALS if self.is_real else _OF_INTEGERS).get(self.name):
            values = dict(zip("abc", map(self.read, range(1, len(self.operands))), strict=False))
            return self.write(template.format(**values, n=self.width, f="f" * (self.width == 32)))
        if self.name in ("mul", "mad") and not self.is_real:
            return self._product()
        if self.name in _OPERATORS:
            return self.write(f"{self.read(1)} {_OPERATORS[self.name]} {self.read(2)}")
        if method := getattr(self, f"on_{self.name}", None):
            return method()
        raise NotImplementedError(self.text)

    def _product(self):
        high, signed = "hi" in self.modifiers, self.kind[0] == "s"
        wide = f"{'signed' if signed else 'unsigned'} {'__int128' if high else 'long'}"
        result = f"{self.kind[0]}{2 * self.width}" if "wide" in self.modifiers else self.kind
        product = f"(({wide}){self.read(1)} * ({wide}){self.read(2)} >> {self.width * high})"
        addend = self.read(3, result) if self.name == "mad" else 0
        return self.write(f"{product} + {addend}", result)

    def on_ret(self):
        return "return;"

    on_exit = on_ret

    def on_bra(self):
        return f"goto {self.operands[0]};"

    def on_trap(self):
        return "trap();"

    def on_fence(self):
        return ""

    on_membar = on_fence

    def on_nanosleep(self):
        return "sleep_briefly();"

    def on_bar(self):
        whole_block = "warp" not in self.modifiers
        return "block_barrier();" if whole_block else f"warp_exchange({self.read(0)}, 0);"

    on_barrier = on_bar

    def on_call(self):
        pattern = r"\s*(?:\((\w+)\)\s*,)?\s*(\w+)\s*(?:,\s*\(([^)]*)\))?\s*"
        result, function, arguments = re.fullmatch(pattern, self.rest, re.S).groups()
        if function in ("__assertfail", "vprintf"):
            return "trap();"
        cells = [f"v_{name}" for name in re.findall(r"\w+", arguments or "")]
        cells = ", ".join([f"v_{result}" if result else "0", *cells])
        return f"{{ void* cells[] = {{{cells}}}; function_{function}(thread, cells + 1); }}"

    def _transfer(self, vector, place, statement):
        registers, cell = members(vector), self.word if self.is_real else _c_type(self.kind)
        address = self.address(place, self.width // 8 * len(registers))
        moves = (statement.format(self.bits(own), f"at[{n}]") for n, own in enumerate(registers))
        return f"{{ {cell}* at = ({cell}*){address}; {' '.join(moves)} }}"

    def on_ld(self):
        return self._transfer(*self.operands[:2], "{0} = {1};")

    on_ldu = on_ld

    def on_st(self):
        return self._transfer(*self.operands[1::-1], "{1} = {0};")

    def on_mov(self):
        target, source = (list(map(self.bits, members(own))) for own in self.operands)
        step = self.width // max(len(target), len(source))
        if self.kind == "pred":
            return self.write(self.read(1))
        whole = " | ".join(f"(u64)(u{step * len(target)}){own} << {step * n}"
                           for n, own in enumerate(source))  # fmt: skip
        parts = (f"{own} = (u{step * len(source)})(whole >> {step * n});"
                 for n, own in enumerate(target))  # fmt: skip
        return f"{{ u64 whole = {whole}; {' '.join(parts)} }}"

    def on_cvt(self):
        target, value = self.kinds[0], self.read(1)
        for rounding in _ROUNDINGS.keys() & self.modifiers:
            value = f"__builtin_{_ROUNDINGS[rounding]}({value})"
        if self.is_real and target[0] != "f":  # saturates, and takes NaN to zero
            signed, cast = target[0] == "s", f"({_c_type(target)})"
            top = 2 ** (bits_of(target) - signed)
            low, high = -top * signed, top - 1
            clamped = f"x <= {low}.0 ? {cast}{low}ull : x >= {high}.0 ? {cast}{high}ull : {cast}x"
            value = f"({{ double x = {value}; x != x ? 0 : {clamped}; }})"
        elif self.is_real and "sat" in self.modifiers:
            value = f"__builtin_fmin(__builtin_fmax({value}, 0), 1)"
        return self.write(value, target)

    def _comparison(self):
        test, a, b = self.modifiers[0], self.read(1), self.read(2)
        unordered = f"({a} != {a} || {b} != {b})"
        if test in ("nan", "num"):
            truth = "!" * (test == "num") + unordered
        else:
            truth = f"({a} {_COMPARISONS[test[:2]]} {b})"
            if self.is_real:
                truth = f"({unordered} ? {int(len(test) == 3)} : {truth})"
        if len(self.operands) > 3:
            return f"({truth} {_OPERATORS[self.modifiers[1]]} {self.read(3, 'pred')})"
        return truth

    def on_setp(self):
        return self.write(self._comparison(), "pred")

    def on_set(self):
        return self.write(f"-(s64){self._comparison()}", self.kinds[0])

    def on_selp(self):
        chosen, other, condition = map(self.bits, self.operands[1:])
        return self.write(f"{condition} ? {chosen} : {other}", self.word)

    def on_not(self):
        return self.write(("!" if self.kind == "pred" else "~") + self.read(1))

    def on_testp(self):
        test = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}[self.modifiers[0]]
        return self.write(f"!!__builtin_{test}({self.read(1)})", "pred")

    def on_shf(self):
        both, count = f"((u64){self.read(2)} << 32 | {self.read(1)})", self.read(3)
        count = f"({count} & 31)" if "wrap" in self.modifiers else f"({count} > 32 ? 32 : {count})"
        left = "l" in self.modifiers
        return self.write(f"{both} << {count} >> 32" if left else f"{both} >> {count}")

    def on_bfind(self):
        zeros = f"__builtin_clzll({self.read(1)})"
        found = f"{zeros} - {64 - self.width}" if "shiftamt" in self.modifiers else f"63 - {zeros}"
        return self.write(f"{self.read(1)} ? {found} : -1", "u32")

    def on_bfe(self):
        start, spare = self.read(2, "u8"), f"(64 - {self.read(3, 'u8')})"
        wide = "s64" if self.kind[0] == "s" else "u64"
        return self.write(f"({wide})((u64){self.read(1)} >> {start} << {spare}) >> {spare}")

    def on_bfi(self):
        start, length = self.read(3, "u8"), self.read(4, "u8")
        mask = f"(({length} > 63 ? ~0ull : (1ull << {length}) - 1) << {start})"
        return self.write(f"({self.read(2)} & ~{mask}) | ((u64){self.read(1)} << {start} & {mask})")

    def on_prmt(self):
        return f"""{{
            u64 both = (u64){self.read(2)} << 32 | {self.read(1)}; u32 result = 0;
            for (int i = 0; i < 4; ++i) {{
                int choice = {self.read(3)} >> 4 * i & 15; u8 byte = both >> 8 * (choice & 7);
                result |= (u32)(u8)(choice & 8 ? (s8)byte >> 7 : byte) << 8 * i;
            }}
            {self.write("result")}
        }}"""

    def on_atom(self):
        (operation,) = _ATOMICS.keys() & self.modifiers
        cell, new = _c_type(self.kind), _ATOMICS[operation].format(b=self.read(2), c=self.read(-1))
        address = self.address(self.operands[1], self.width // 8)
        return f"{{ {cell} *at = ({cell}*){address}, old = *at; *at = {new}; {self.write('old')} }}"

    def on_red(self):
        self.operands.insert(0, "_")
        return self.on_atom()

    def on_vote(self):
        mask = self.read(2, "u32")
        outcome = {"ballot": "votes", "any": "votes != 0", "all": f"votes == {mask}"}
        return f"""{{
            const u64* offers = warp_exchange({mask}, {self.read(1, "pred")}); u32 votes = 0;
            for (int lane = 0; lane < 32; ++lane) votes |= (u32)offers[lane] << lane & {mask};
            {self.write(outcome[self.modifiers[1]])}
        }}"""

    def on_shfl(self):
        target, *flags = map(self.bits, self.operands[0].split("|"))
        source, within = _SHUFFLES[self.modifiers[1]]
        return f"""{{
            const u64* offers = warp_exchange({self.read(4)}, {self.read(1)});
            int lane = thread->laneid, gap = {self.read(2)} & 31, control = {self.read(3)};
            int segment = control >> 8 & 31, source = {source};
            int valid = source {within} ((lane & segment) | (control & 31 & ~segment));
            {target} = offers[valid ? source : lane]; {"".join(f"{f} = valid;" for f in flags)}
        }}"""
