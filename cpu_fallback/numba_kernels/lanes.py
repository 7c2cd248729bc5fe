"""Vectors of eight numbers for Numba, which vectorises only simple loops by itself.

They are LLVM's portable vectors, so each processor gets the widest instructions that it has.
Operators work lane by lane, on two vectors or on a vector and then a number.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import types
from numba.extending import lower_builtin, models, register_model, type_callable

from cpu_fallback.numba_kernels.support import element_address, helper, intrinsic

LANES = 8
Lanes: TypeAlias = Any  # of int64, float64 or bool

_WORD = ir.IntType(32)
_ELEMENTS = {
    types.int64: ir.IntType(64),
    types.float64: ir.DoubleType(),
    types.boolean: ir.IntType(1),
}


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes({element})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind.element], LANES))


_INTEGERS, _FLOATS, _MASK = map(_Vector, _ELEMENTS)


def _holding(number: Any) -> _Vector:
    if isinstance(number, types.Float):
        return _FLOATS
    return _INTEGERS


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    if given == kind:
        return value
    empty = context.get_value_type(kind)(None)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, kind.element), _WORD(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_WORD, LANES)(None))


def _define(function: Callable[..., Any], how: str) -> None:
    """Define an operator by LLVM's instruction for integers, or by the sign of a comparison."""

    def typer(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) and (right == left or isinstance(right, types.Number)):
            if how.isalpha():
                return left
            return _MASK
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, given = signature.args
        operands = arguments[0], _spread(context, builder, arguments[1], given, kind)
        if not how.isalpha():
            return (builder.fcmp_ordered if kind == _FLOATS else builder.icmp_signed)(
                how, *operands
            )
        name = {"and": "and_", "or": "or_"}.get(how, how)
        if kind == _FLOATS:
            name = f"f{name}"
        return getattr(builder, name)(*operands)

    type_callable(function)(lambda _: typer)
    for right in (_Vector, types.Number):
        lower_builtin(function, _Vector, right)(generate)


for _name in ("add", "sub", "mul", "and", "or", "xor"):
    _define(getattr(operator, f"__{_name}__"), _name)
for _name, _how in {
    "rshift": "ashr",
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "gt": ">",
    "ge": ">=",
    "le": "<=",
}.items():
    _define(getattr(operator, _name), _how)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Put a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], number, signature.return_type)

    return _holding(number)(number), generate


@intrinsic
def lane_numbers(_: Any) -> Any:
    return _INTEGERS(), lambda context, *_: context.get_value_type(_INTEGERS)(list(range(LANES)))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(
            *arguments[:2], _spread(context, builder, arguments[2], otherwise, chosen)
        )

    return chosen(mask, chosen, otherwise), generate


@intrinsic
def floats(_: Any, integers: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sitofp(arguments[0], context.get_value_type(_FLOATS))

    return _FLOATS(integers), generate


@intrinsic
def patterns(_: Any, numbers: Any) -> Any:
    """Read floats as the integers that have their bits."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(_INTEGERS))

    return _INTEGERS(numbers), generate


@helper
def larger(first: Lanes, second: Lanes | float) -> Lanes:
    return where(first > second, first, second)


@helper
def smaller(first: Lanes, second: Lanes | float) -> Lanes:
    return where(first < second, first, second)


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """Give an integer with a bit for each lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), generate


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """Define the fold of all lanes into one number, by halves."""

    def typer(_: Any, vector: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            partial = arguments[0]
            gap = LANES
            while gap > 1:
                gap //= 2
                partners = ir.VectorType(_WORD, LANES)([lane ^ gap for lane in range(LANES)])
                partial = combine(
                    builder, partial, builder.shuffle_vector(partial, partial, partners)
                )
            return builder.extract_element(partial, _WORD(0))

        return vector.element(vector), generate

    return intrinsic(typer)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    whole = isinstance(first.type.element, ir.IntType)
    compare = builder.icmp_signed if whole else builder.fcmp_ordered
    return builder.select(compare(">", first, second), first, second)


largest = _reduction(_larger)
total = _reduction(lambda builder, *pair: builder.add(*pair))


def _widened(builder: Any, vector: Any) -> Any:
    narrow = vector.type.element not in _ELEMENTS.values()
    if narrow:
        return builder.sext(vector, ir.VectorType(ir.IntType(64), LANES))
    return vector


def _vector_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    stored = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(
        element_address(context, builder, signature, arguments), stored.as_pointer()
    )


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    """Read consecutive elements of 32 or 64 bits, from a flat position on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _vector_address(context, builder, signature, arguments)
        return _widened(builder, builder.load(address, align=4))

    return _holding(array.dtype)(array, position), generate


@intrinsic
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Write consecutive elements of 32 or 64 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _vector_address(context, builder, signature, arguments)
        values = arguments[2]
        if array.dtype == types.int32:
            values = builder.trunc(values, ir.VectorType(_WORD, LANES))
        builder.store(values, address, align=4)
        return context.get_dummy_value()

    return types.void(array, position, _holding(array.dtype)), generate


@intrinsic
def gather(_: Any, array: Any, positions: Any) -> Any:
    """Read elements, each at its values flat position.

    Single loads beat the instruction made for this, on processors patched against Downfall.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        element = context.get_data_type(array.dtype)
        vector = ir.VectorType(element, LANES)(None)
        for lane in map(_WORD, range(LANES)):
            address = builder.gep(data, [builder.extract_element(arguments[1], lane)])
            vector = builder.insert_element(vector, builder.load(address), lane)
        return _widened(builder, vector)

    return _holding(array.dtype)(array, positions), generate
