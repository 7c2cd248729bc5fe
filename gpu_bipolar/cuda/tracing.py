"""Turn a pointwise formula into CUDA source, by running it on symbols."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cpu_fallback.contracts.matrices import Formula


def _binary(
    symbol: str, *, reflected: bool = False
) -> Callable[["_Term", "_Term | float"], "_Term"]:
    def apply(term: "_Term", other: "_Term | float") -> "_Term":
        return term.trace.emit(
            f"{{}} {symbol} {{}}", *((other, term) if reflected else (term, other))
        )

    return apply


class _Term:
    def __init__(self, trace: "_Trace", name: str) -> None:
        self.trace = trace
        self.name = name

    __add__ = _binary("+")
    __radd__ = _binary("+", reflected=True)
    __sub__ = _binary("-")
    __rsub__ = _binary("-", reflected=True)
    __mul__ = _binary("*")
    __truediv__ = _binary("/")

    def __neg__(self) -> "_Term":
        return self.trace.emit("-{}", self)


class _Trace:
    """Stands in for the array module."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.constants: list[float] = []

    def _operand(self, value: "_Term | float") -> str:
        if isinstance(value, _Term):
            return value.name
        if value in (0, 0.5, 1):
            return repr(float(value))
        # Passed at run time, so that other data reuses the compiled kernel.
        self.constants.append(float(value))
        return f"constants[{len(self.constants) - 1}]"

    def emit(self, template: str, *operands: "_Term | float") -> _Term:
        name = f"t{len(self.lines)}"
        self.lines.append(f"double {name} = {template.format(*map(self._operand, operands))};")
        return _Term(self, name)

    def fmin(self, left: "_Term | float", right: "_Term | float") -> _Term:
        return self.emit("fmin({}, {})", left, right)

    def fmax(self, left: "_Term | float", right: "_Term | float") -> _Term:
        return self.emit("fmax({}, {})", left, right)

    def sqrt(self, value: "_Term | float") -> _Term:
        return self.emit("sqrt({})", value)

    minimum = fmin
    maximum = fmax


class Traced(NamedTuple):
    code: str  # what combine.cu expects in front of it
    constants: list[float]
    outputs: int


def trace(formula: Formula, inputs: int) -> Traced:
    steps = _Trace()
    evaluate: Callable[..., Any] = formula.evaluate  # symbols stand in for its arrays
    outputs, probe = evaluate(steps, [_Term(steps, f"inputs[{n}]") for n in range(inputs)])
    body = [
        *steps.lines,
        *(f"outputs[{number}] = {output.name};" for number, output in enumerate(outputs)),
        f"return {'0.0' if probe is None else probe.name};",
    ]
    lines = [
        f"#define INPUTS {inputs}",
        f"#define OUTPUTS {len(outputs)}",
        "HELPER double formula(const double* inputs, const double* constants, double* outputs) {",
        *(f"    {line}" for line in body),
        "}",
    ]
    return Traced("\n".join(lines), steps.constants, len(outputs))
