"""LLVM intrinsics for kernels: SIMD vectors, unaligned copies and bit operations.

A `Vector` has sixteen float32 lanes, for working on sixteen sentences at once: one AVX-512
register, two of AVX2 or four of NEON. It supports + - * / with vectors and scalars, and is stored
as one row of a C-ordered (n, 16) array.

Text is copied fastest in chunks of a fixed size, each overwriting the unused end of the previous
one. An array that is written this way needs `COPY_BYTES` of capacity beyond its content.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from mosesplugin.runtime.jit.decorators import inline_kernel

SIMD_WIDTH = 16
COPY_BYTES = 32
PREFETCH_DISTANCE = 12  # In loop iterations.

Vector = Any

_FLOATS = ir.VectorType(ir.FloatType(), SIMD_WIDTH)
_BOOL, _BYTE, _INT32, _INT64 = map(ir.IntType, (1, 8, 32, 64))
_CHUNK = ir.VectorType(_BYTE, COPY_BYTES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


VECTOR_TYPE = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _broadcast_value(builder: Any, value: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT32, count), None))


def _to_vector(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if numba_type == VECTOR_TYPE:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    return _broadcast_value(builder, scalar, SIMD_WIDTH)


def _check_index(context: Any, builder: Any, index: Any, length: Any) -> None:
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, index, length, 0)


def get_row_pointers(
    context: Any, builder: Any, argument_types: Any, arguments: Any, count: int = 1
) -> list[Any]:
    """Return pointers to `count` consecutive rows. `arguments` start with an array and a row."""
    array = context.make_array(argument_types[0])(context, builder, arguments[0])
    first = context.cast(builder, arguments[1], argument_types[1], types.intp)
    rows = [builder.add(first, first.type(k)) for k in range(count)]
    for row in rows[0], rows[-1]:
        _check_index(context, builder, row, builder.extract_value(array.shape, 0))
    return [builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [row]) for row in rows]


def _has_rows(array: Any, dtype: Any = types.float32) -> bool:
    is_matrix = isinstance(array, types.Array) and array.ndim == 2
    return is_matrix and array.layout == "C" and array.dtype == dtype


def _to_bitmask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _INT64)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return array[row] as a vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (pointer,) = get_row_pointers(context, builder, signature.args, arguments)
        return builder.load(pointer, align=4)

    return (VECTOR_TYPE(array, row), build) if _has_rows(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set array[row] to `value`, a vector or a scalar."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (pointer,) = get_row_pointers(context, builder, signature.args, arguments)
        builder.store(_to_vector(context, builder, value, arguments[2]), pointer, align=4)

    return (types.none(array, row, value), build) if _has_rows(array) else None


def _wrap_instructions(instructions: Callable[..., Any]) -> Callable[..., Any]:
    """Return the code generator for `instructions` on vectors. Scalar arguments are broadcast."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(signature.args, arguments, strict=True)
        return instructions(builder, *(_to_vector(context, builder, *one) for one in operands))

    return build


def _create_comparison(
    relation: str, convert: Callable[..., Any], result: Any = VECTOR_TYPE
) -> Any:
    """Return an intrinsic for `convert(builder, flags, left, right)` of a lanewise `relation`."""

    def compare(builder: Any, left: Any, right: Any) -> Any:
        return convert(builder, builder.fcmp_ordered(relation, left, right), left, right)

    return intrinsic(lambda _, left, right: (result(left, right), _wrap_instructions(compare)))


def _register_operator(instruction: Callable[..., Any], *symbols: Any) -> None:
    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: VECTOR_TYPE if VECTOR_TYPE in (a, b) else None)
        for operands in (
            (VECTOR_TYPE, VECTOR_TYPE),
            (VECTOR_TYPE, types.Number),
            (types.Number, VECTOR_TYPE),
        ):
            lower_builtin(symbol, *operands)(_wrap_instructions(instruction))


# No fused multiply-add, so that every processor computes the same bits.
_register_operator(ir.IRBuilder.fadd, operator.add, operator.iadd)
_register_operator(ir.IRBuilder.fsub, operator.sub, operator.isub)
_register_operator(ir.IRBuilder.fmul, operator.mul, operator.imul)
_register_operator(ir.IRBuilder.fdiv, operator.truediv)

maximum = _create_comparison(">", ir.IRBuilder.select)
minimum = _create_comparison("<", ir.IRBuilder.select)
# A vector with 1 in the lanes where left > right, else 0.
compare_greater = _create_comparison(">", lambda b, flags, *_: b.uitofp(flags, _FLOATS))
# An integer with bit k set where left > right in lane k.
mask_greater = _create_comparison(">", lambda b, flags, *_: _to_bitmask(b, flags), types.int64)


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""
    return VECTOR_TYPE(number), _wrap_instructions(lambda _, vector: vector)


@intrinsic
def gather(_: Any, values: Any, indices: Any, row: Any) -> Any:
    """Return values[indices[row]], for one-dimensional float32 `values` and int32 `indices`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(values)(context, builder, arguments[0])
        (pointer,) = get_row_pointers(context, builder, signature.args[1:], arguments[1:])
        pointer = builder.bitcast(pointer, _INT32.as_pointer())
        vector = ir.Constant(_FLOATS, ir.Undefined)
        for lane in map(_INT32, range(SIMD_WIDTH)):
            index = builder.sext(builder.load(builder.gep(pointer, [lane])), table.nitems.type)
            _check_index(context, builder, index, table.nitems)
            value = builder.load(builder.gep(table.data, [index]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    is_valid = _has_rows(indices, types.int32) and values.dtype == types.float32
    return (VECTOR_TYPE(values, indices, row), build) if is_valid and values.layout == "C" else None


@intrinsic
def transpose(_: Any, array: Any, first_row: Any) -> Any:
    """Transpose the square array[first_row : first_row + 16] in place."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = get_row_pointers(context, builder, signature.args, arguments, SIMD_WIDTH)
        rows, half = [builder.load(pointer, align=4) for pointer in pointers], SIMD_WIDTH // 2
        interleaved = [k // 2 + k % 2 * SIMD_WIDTH for k in range(SIMD_WIDTH)]
        mask_type = ir.VectorType(_INT32, SIMD_WIDTH)
        masks = [ir.Constant(mask_type, [k + start for k in interleaved]) for start in (0, half)]
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
        for row, pointer in zip(rows, pointers, strict=True):
            builder.store(row, pointer, align=4)

    return (types.none(array, first_row), build) if _has_rows(array) else None


@intrinsic
def lookup_bucket(_: Any, buckets: Any, row: Any, key: Any) -> Any:
    """Return the value of `key` in buckets[row], which has 8 int32 keys and then 8 float32 values.

    The eighth value is the default, for a `key` that is not among the first 7.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        half = ir.VectorType(_INT32, SIMD_WIDTH // 2)
        (pointer,) = get_row_pointers(context, builder, signature.args, arguments)
        keys = builder.load(builder.bitcast(pointer, half.as_pointer()), align=4)
        scalar = context.cast(builder, arguments[2], key, types.int32)
        query = _broadcast_value(builder, scalar, half.count)
        matches = _to_bitmask(builder, builder.icmp_signed("==", keys, query))
        index = builder.cttz(builder.or_(matches, _INT64(1 << 7)), _BOOL(1))
        values = builder.bitcast(pointer, ir.FloatType().as_pointer())
        return builder.load(builder.gep(values, [builder.add(index, _INT64(half.count))]))

    return (types.float32(buckets, row, key), build) if _has_rows(buckets, types.int32) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Prefetch array[index]: an item of a flat `array`, or a row of an (n, 16) one."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if array.ndim == 1:
            pointer = _get_pointer(context, builder, signature.args, arguments, _BYTE)
        else:
            (row,) = get_row_pointers(context, builder, signature.args, arguments)
            pointer = builder.bitcast(row, _BYTE.as_pointer())
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)
        is_write, locality, is_data = map(_INT32, (0, 3, 1))
        builder.call(function, [pointer, is_write, locality, is_data])

    return types.none(array, index), build


@intrinsic
def store_lane(_: Any, array: Any, row: Any, lane: Any, value: Any) -> Any:
    """Set array[row, lane] to `value`, without the check for negative indices."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (pointer,) = get_row_pointers(context, builder, signature.args, arguments)
        values = builder.bitcast(pointer, ir.FloatType().as_pointer())
        builder.store(arguments[3], builder.gep(values, [arguments[2]]))

    return (types.none(array, row, types.intp, types.float32), build) if _has_rows(array) else None


def _get_pointer(context: Any, builder: Any, argument_types: Any, values: Any, pointee: Any) -> Any:
    """Return a `pointee` pointer to an item. `values` start with an array and an index."""
    array = context.make_array(argument_types[0])(context, builder, values[0])
    index = context.cast(builder, values[1], argument_types[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), pointee.as_pointer())


@intrinsic
def load_int64(_: Any, array: Any, index: Any) -> Any:
    """Return the bytes array[index : index + 8] as a little-endian integer."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_get_pointer(context, builder, signature.args, values, _INT64), align=1)

    return types.int64(array, index), build


@intrinsic
def store_int64(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` to the bytes array[index : index + 8], little-endian."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _get_pointer(context, builder, signature.args, values, _INT64), 1)

    return types.none(array, index, types.int64), build


@intrinsic
def copy_chunk(_: Any, source: Any, start: Any, out: Any, end: Any) -> Any:
    """Copy `COPY_BYTES` from source[start:] to out[end:]."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        origin = _get_pointer(context, builder, signature.args, values, _CHUNK)
        destination = _get_pointer(context, builder, signature.args[2:], values[2:], _CHUNK)
        builder.store(builder.load(origin, align=1), destination, align=1)

    return types.none(source, start, out, end), build


@inline_kernel
def copy_range(source: NDArray[Any], start: int, stop: int, out: NDArray[Any], end: int) -> int:
    """Copy source[start:stop] to out[end:], and return the new end."""
    step = COPY_BYTES // source.itemsize
    if stop + step <= len(source):
        copy_chunk(source, start, out, end)
        done = step
        while done < stop - start:
            copy_chunk(source, start + done, out, end + done)
            done += step
    else:
        while start < stop:
            out[end] = source[start]
            start, end = start + 1, end + 1
    return end + stop - start


def _create_intrinsic(instruction: Callable[..., Any], argument_type: Any = types.int64) -> Any:
    """Return an intrinsic that applies `instruction` to one 64-bit argument and gives an int64."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return instruction(builder, arguments[0])

    return intrinsic(lambda _, value: (types.int64(argument_type), build))


count_trailing_zeros = _create_intrinsic(lambda b, bits: b.cttz(bits, _BOOL(0)))  # 64 for 0.
count_leading_zeros = _create_intrinsic(lambda b, bits: b.ctlz(bits, _BOOL(0)))
count_set_bits = _create_intrinsic(lambda b, bits: b.ctpop(bits))
to_float_bits = _create_intrinsic(lambda b, value: b.bitcast(value, _INT64), types.float64)
