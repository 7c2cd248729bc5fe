"""A PTX module as C: its variables, its functions and their registers."""

import re

from tests.pretend.instructions import Instruction, bits_of, members

_IGNORED = r"^\s*\.(version|target|address_size|file|loc|pragma|maxntid|minnctapersm|reqntid)\b.*"
_VARIABLE = (
    r"\.(shared|global|const|local|param)\s+(?:\.align\s+\d+\s+)?\.(\w+)\s+(\w+)\s*"
    r"(?:\[(\d*)\])?\s*(?:=\s*([^;]*))?"
)
_FUNCTION = re.compile(
    r"\.(?P<kind>entry|func)\s*(?P<result>\([^)]*\))?\s*(?P<name>\w+)\s*"
    r"(?P<parameters>\([^)]*\))?\s*(?:\.noreturn\s*)?(?P<opening>[{;])"
)
_BRACE = re.compile("[{}]")
_WAIT = re.compile(r"\b(bar|barrier|shfl|vote)\.")


def _split(ptx):
    """Give each function's head and body, and the text outside them."""
    functions, outside, position = [], "", 0
    while head := _FUNCTION.search(ptx, position):
        outside += ptx[position : head.start()]
        position, depth = head.end(), int(head["opening"] == "{")
        while depth:
            brace = _BRACE.search(ptx, position)
            position, depth = brace.end(), depth + (1 if brace[0] == "{" else -1)
        if position > head.end():
            functions.append((head, ptx[head.end() : position - 1]))
    return functions, outside + ptx[position:]


def _names(parameters):
    return re.findall(r"(\w+)(?:\[\d+\])?\s*[,)]", parameters or "")


class _Module:
    def __init__(self):
        self.symbols, self.shared_bytes, self.has_globals = {}, 0, False

    def declare(self, space, kind, name, count, values):
        if space == "shared":
            offset = -(-self.shared_bytes // 16) * 16
            self.symbols[name] = f"((u64)thread->shared + {offset})"
            self.shared_bytes = (
                offset + (1 if count is None else int(count or 0)) * bits_of(kind) // 8
            )
            return ""
        self.symbols[name] = f"((u64)v_{name})"
        values = re.sub(r"generic\((\w+)\)", r"(u64)v_\1", (values or "").strip().strip("{}"))
        values = re.sub(r"0[dDfF]([0-9A-Fa-f]{8,16})", r"0x\1", values)
        array = f"u{bits_of(kind)} v_{name}[{count or 1}] __attribute__((aligned(16)))"
        return f"{array} = {{{values}}};" if values else f"{array};"

    def _statement(self, text, used):
        if registers := re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", text, re.S):
            names = []
            for own in members(registers[2]):
                stem, count = re.fullmatch(r"%?(\w+)(?:<(\d+)>)?", own).groups()
                numbered = (f"{stem}{number}" for number in range(int(count or 0)))
                names += [name for name in numbered if name in used] if count else [stem]
            return " ".join(f"u{bits_of(registers[1])} r_{name};" for name in names)
        if variable := re.fullmatch(_VARIABLE, text, re.S):
            return self.declare(*variable.groups())
        guard, text = re.fullmatch(r"(?:@(\S+)\s+)?(.*)", text, re.S).groups()
        instruction = Instruction(text, self.symbols, self.has_globals)
        code = instruction.translate()
        return f"if ({instruction.bits(guard)}) {{ {code} }}" if guard else code

    def function(self, head, body):
        for number, name in enumerate(_names(head["parameters"])):
            self.symbols[name] = f"((u64)arguments[{number}])"
        self.symbols |= dict.fromkeys(_names(head["result"]), "((u64)arguments[-1])")
        used, before = set(re.findall(r"%(\w+)", body)), self.shared_bytes
        lines = [
            brace or (f"{label}:;" if label else self._statement(statement.strip(), used))
            for brace, label, statement in re.findall(r"\s*(?:([{}])|(\w+):(?!:)|([^;]+);)", body)
        ]
        self.shared_bytes = before
        signature = f"static void function_{head['name']}(Thread* thread, void** arguments)"
        return "\n".join([signature, "{ u64 sink;", *lines, "}"])


def translate(ptx):
    ptx = re.sub(_IGNORED, "", re.sub("//.*", "", ptx), flags=re.M).replace("$", "_D")
    (functions, outside), module = _split(ptx), _Module()
    lines = ['#include "device.h"']
    for variable in re.finditer(_VARIABLE + ";", outside):
        if declaration := module.declare(*variable.groups()):
            lines.append(f"static {declaration}")
        if variable[1] == "global":
            module.has_globals |= any(re.search(rf"\b{variable[3]}\b", b) for _, b in functions)
    lines += [f"static void function_{head['name']}(Thread*, void**);" for head, _ in functions]
    called = "".join(body for head, body in functions if head["kind"] == "func")
    for head, body in functions:
        lines.append(module.function(head, body))
        if head["kind"] == "entry":
            name = head["name"]
            lines.append(f"void kernel_{name}(Thread* t) {{ function_{name}(t, t->arguments); }}")
            lines.append(f"int waits_{name} = {int(bool(_WAIT.search(body + called)))};")
    return "\n".join(lines)
