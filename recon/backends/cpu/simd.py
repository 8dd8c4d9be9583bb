"""A row of 16 floats as one numba value, which LLVM maps to the processor's vector registers.

Numba's own vectoriser gives up on loops as short as a tile's row. Rows take ``+ - * /`` with rows
and numbers. Arrays are addressed by flat index and never checked, so they must be contiguous.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from gapless.recon.backends.interface import TILE

Row: TypeAlias = Any
"""Sixteen float32 lanes. It exists only inside compiled code."""

_FLOATS = ir.VectorType(ir.FloatType(), TILE)
_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, TILE)
_FLAGS = ("contract", "arcp", "nsz")


class _RowType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="gapless.Row")


class _RowModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, row_type: Any) -> None:
        super().__init__(manager, row_type, _FLOATS)


register_model(_RowType)(_RowModel)
_ROW = _RowType()
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, TILE), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, _INDICES([0] * TILE))


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as rows, with numbers repeated in every lane."""
    return [
        value
        if kind == _ROW
        else _splat(builder, context.cast(builder, value, kind, types.float32))
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, values)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Where element ``values[1]`` of the array ``values[0]`` is, and the vector type there."""
    array, data = signature.args[0], values[0]
    vector = ir.VectorType(context.get_data_type(array.dtype), TILE)
    if isinstance(array, types.Array):
        data = context.make_array(array)(context, builder, data).data
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer()), vector


def _to_floats(builder: Any, vector: Any) -> Any:
    if vector.type == _FLOATS:
        return vector
    return builder.sitofp(builder.zext(vector, _INDICES), _FLOATS)


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Sixteen elements of a float32, uint8 or uint16 array, from a flat index on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values)
        return _to_floats(builder, builder.load(address, align=1, typ=vector))

    return _ROW(array, types.intp), build


@_intrinsic
def running_sums(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """Over eight rows, `stride` apart: their sum, the sum of their running sums, and their peak.

    Integers are added as such, twice as wide, which takes fewer than half the instructions.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = []
        for line in range(8):
            at = builder.add(values[1], builder.mul(values[2], values[2].type(line)))
            address, vector = _address(context, builder, signature, (values[0], at))
            rows.append(builder.load(address, align=1, typ=vector))
        if vector == _FLOATS:
            add, larger, terms = builder.fadd, partial(_emit_max, builder), rows
        else:
            name = f"llvm.umax.v{TILE}{vector.element.intrinsic_name}"
            wide = ir.VectorType(ir.IntType(2 * vector.element.width), TILE)
            add, larger = builder.add, partial(_call, builder, name, vector)
            terms = [builder.zext(row, wide) for row in rows]
        sums = list(accumulate(terms, add))
        found = sums[-1], reduce(add, sums), reduce(larger, rows)
        floats = [_to_floats(builder, each) for each in found]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(_ROW, 3)(array, types.intp, types.intp), build


@_intrinsic
def weighted_totals(typing: Any, array: Any, index: Any, weights: Any) -> Any:
    """In lanes 0 to 7, the weighted totals of eight rows of floats that begin eight apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pick(a: Any, b: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(order))

        def added(a: Any, b: Any, order: list[int], apart: int) -> Any:
            others = [lane + apart for lane in order]
            return builder.fadd(pick(a, b, order), pick(a, b, others), flags=_FLAGS)

        parts = []
        for step in range(0, 64, 8):
            at = builder.add(values[1], values[1].type(step))
            address, vector = _address(context, builder, signature, (values[0], at))
            row = builder.fmul(builder.load(address, align=1, typ=vector), values[2], flags=_FLAGS)
            parts.append(added(row, row, list(range(8)), 8))
        while len(parts) > 2:  # neighbours within each half, which is what the processor can add
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [added(a, b, [0, 2, 8, 10, 4, 6, 12, 14], 1) for a, b in pairs]
        return added(parts[0], parts[1], [0, 1, 2, 3, 8, 9, 10, 11] * 2, 4)

    return _ROW(array, types.intp, _ROW), build


@_intrinsic
def load_where(typing: Any, array: Any, index: Any, wanted: Any) -> Any:
    """Like `load`, but lanes where `wanted` is zero are zero, and their memory is not touched."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values)
        mask = builder.fcmp_ordered("!=", values[2], _FLOATS(None))
        name = f"llvm.masked.load.v{TILE}{vector.element.intrinsic_name}.p0"
        loaded = _call(builder, name, vector, address, _INDEX(1), mask, vector(None))
        return _to_floats(builder, loaded)

    return _ROW(array, types.intp, _ROW), build


@_intrinsic
def store(typing: Any, array: Any, index: Any, row: Any) -> Any:
    """Write a row, or a number sixteen times, into a float32 array from a flat index on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, _ = _address(context, builder, signature, values)
        (lanes,) = _rows(context, builder, types.void(row), values[2:])
        builder.store(lanes, address, align=1)

    return types.void(array, types.intp, row), build


@_intrinsic
def store_half(typing: Any, array: Any, index: Any, row: Any) -> Any:
    """Write a row's first eight lanes. The others are then never computed."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = ir.VectorType(_INDEX, TILE // 2)(list(range(TILE // 2)))
        half = builder.shuffle_vector(values[2], values[2], first)
        address, _ = _address(context, builder, signature, values)
        builder.store(half, builder.bitcast(address, half.type.as_pointer()), align=1)

    return types.void(array, types.intp, _ROW), build


@_intrinsic
def lanes(typing: Any) -> Any:
    """The row 0, 1, … 15."""
    return _ROW(), lambda *_: _FLOATS([float(lane) for lane in range(TILE)])


@_intrinsic
def full(typing: Any, value: Any) -> Any:
    """A number in every lane."""
    return _ROW(value), lambda *arguments: _rows(*arguments)[0]


@_intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``, lane by lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _rows(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _ROW(a, b, then, otherwise), build


@_intrinsic
def any_above(typing: Any, row: Any, limit: Any) -> Any:
    """Quicker than to compare the `largest`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *_rows(context, builder, signature, values))
        return cgutils.is_not_null(builder, builder.bitcast(above, ir.IntType(TILE)))

    return types.boolean(_ROW, limit), build


@_intrinsic
def where_negative(typing: Any, sign: Any, then: Any, otherwise: Any) -> Any:
    """A choice between rows by a third's sign bits, which takes no comparison."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], _INDICES)
        return builder.select(builder.icmp_signed("<", bits, _INDICES(None)), *values[1:])

    return _ROW(_ROW, _ROW, _ROW), build


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Row]:
    @_intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_rows(context, builder, signature, values))

        return _ROW(a, b), build

    return operation


def _unary(name: str) -> Callable[..., Row]:
    @_intrinsic
    def operation(typing: Any, row: Any) -> Any:
        return _ROW(_ROW), lambda _, builder, __, values: _call(builder, name, _FLOATS, *values)

    return operation


def _reduction(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    @_intrinsic
    def operation(typing: Any, row: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            folded = values[0]
            for half in (8, 4, 2, 1):
                swap = _INDICES([lane ^ half for lane in range(TILE)])
                folded = emit(builder, folded, builder.shuffle_vector(folded, folded, swap))
            return builder.extract_element(folded, _INDEX(0))

        return types.float32(_ROW), build

    return operation


def _picking(order: range) -> Callable[..., Row]:
    """Those lanes of two rows laid end to end."""
    return _lanewise(lambda builder, a, b: builder.shuffle_vector(a, b, _INDICES(list(order))))


def _emit_max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


maximum = _lanewise(_emit_max)
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
absolute = _unary(f"llvm.fabs.v{TILE}f32")
root = _unary(f"llvm.sqrt.v{TILE}f32")
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_emit_max)
slide_1, slide_2 = (_picking(range(steps, steps + TILE)) for steps in (1, 2))
evens, odds = (_picking(range(first, 2 * TILE, 2)) for first in (0, 1))


@_intrinsic
def inverse_root(typing: Any, row: Any) -> Any:
    """1 / sqrt of positive lanes, which the processor may estimate to about 1e-7."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        roots = _call(builder, f"llvm.sqrt.v{TILE}f32", _FLOATS, *values)
        roots.fastmath.add("fast")
        return builder.fdiv(_FLOATS([1.0] * TILE), roots, flags=("fast",))

    return _ROW(_ROW), build


def _define_operator(instruction: str, *functions: Callable[..., Any]) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    def implement(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if _ROW in (a, b) else None

    for function in functions:
        overload(function, jit_options={"forceinline": True})(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _stack_room(count: int) -> Callable[[], Any]:
    @_intrinsic
    def room(typing: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            floats = cgutils.alloca_once(builder, ir.FloatType(), size=count)
            floats.align = 64
            return floats

        return types.CPointer(types.float32)(), build

    return room


scratch = _stack_room(1024)
"""Room for 1024 floats on the calling function's stack, addressed like a flat array."""
large_scratch = _stack_room(4096)


@_intrinsic
def flat(typing: Any, array: Any) -> Any:
    """An array's elements by flat index."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), build
