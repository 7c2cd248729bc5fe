"""Write the program of a pointwise formula as CUDA source."""

from typing import NamedTuple

from cpu_fallback.contracts import programs
from cpu_fallback.contracts.matrices import Formula

_EXPRESSIONS = {
    programs.INPUT: "inputs[{0}]",
    programs.CONSTANT: "constants[{0}]",
    programs.ADD: "t{0} + t{1}",
    programs.SUBTRACT: "t{0} - t{1}",
    programs.MULTIPLY: "t{0} * t{1}",
    programs.DIVIDE: "t{0} / t{1}",
    programs.MINIMUM: "fmin(t{0}, t{1})",
    programs.MAXIMUM: "fmax(t{0}, t{1})",
    programs.NEGATE: "-t{0}",
    programs.ROOT: "sqrt(t{0})",
}


class Traced(NamedTuple):
    code: str  # what combine.cu expects in front of it
    constants: list[float]  # passed at run time, so that other data reuses the compiled kernel
    outputs: int


def trace(formula: Formula, inputs: int) -> Traced:
    program = programs.trace(formula, inputs)
    body = [
        f"double t{step} = {_EXPRESSIONS[operation].format(*operands)};"
        for step, (operation, *operands) in enumerate(program.steps.tolist())
    ]
    body += [f"outputs[{number}] = t{step};" for number, step in enumerate(program.outputs)]
    body.append(
        "return 0.0;" if program.probe == programs.NO_PROBE else f"return t{program.probe};"
    )
    lines = [
        f"#define INPUTS {inputs}",
        f"#define OUTPUTS {len(program.outputs)}",
        "HELPER double formula(const double* inputs, const double* constants, double* outputs) {",
        *(f"    {line}" for line in body),
        "}",
    ]
    return Traced("\n".join(lines), program.constants.tolist(), len(program.outputs))
