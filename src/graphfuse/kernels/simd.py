"""A vector of 16 floats for kernels, written in portable LLVM IR.

LLVM splits the vector to fit the CPU: one AVX-512 register of float32, two of AVX2, four of NEON.

A vector holds either 16 features of one row or, side by side, several narrower rows. Operations
that depend on the split take ``lanes``, a tuple as long as one row's share (1, 2, 4, 8 or 16). Its
length is part of its type, so every width compiles to code of its own.

Arrays must be C-contiguous, and are addressed by flat offset whatever their shape.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16


@functools.cache
def has_wide_registers() -> bool:
    """Tell whether kernels are compiled for a CPU on which a float32 vector is one register."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return "+avx512f" in features


class Vector(types.Type):
    """The Numba type of 16 floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    """Make a vector of the lanes `picks`, which count through `first` and on through `second`."""
    chosen = list(picks)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
    return builder.shuffle_vector(first, second, mask)


def _repeated(builder: Any, value: Any) -> Any:
    """Put a scalar in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _pointer(context: Any, builder: Any, array_type: Any, arguments: Any, count: int) -> Any:
    """Point at `count` values. The `arguments` start with an array and a flat offset."""
    array, offset = arguments[:2]
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])
    vector = ir.VectorType(context.get_data_type(array_type.dtype), count)
    return builder.bitcast(element, vector.as_pointer())


def _row_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Point at each row's share of a vector, for `gather` and `scatter`."""
    table, rows, column = arguments[:3]
    table_type, rows_type = signature.args[:2]
    width = LANES // rows_type.count
    return [
        _pointer(context, builder, table_type, (table, builder.add(row, column)), width)
        for row in cgutils.unpack_tuple(builder, rows)
    ]


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    """Call one of LLVM's own functions of vectors."""
    vector_type = vectors[0].type
    suffix = f"v{LANES}f{32 if vector_type.element == ir.FloatType() else 64}"
    prototype = ir.FunctionType(vector_type, [vector_type] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.{suffix}")
    return builder.call(function, vectors)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _add(builder: Any, first: Any, second: Any) -> Any:
    return builder.fadd(first, second)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Read 16 consecutive values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments, LANES), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write 16 consecutive values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, array, arguments, LANES)
        builder.store(arguments[2], pointer, align=4)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring a cache line in. An offset out of bounds is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, array, arguments, 1)
        for_reading = cgutils.int32_t(0)
        into_all_levels = cgutils.int32_t(3)
        as_data = cgutils.int32_t(1)
        address = builder.bitcast(pointer, cgutils.voidptr_t)
        operands = [address, for_reading, into_all_levels, as_data]
        prototype = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, operands)

    return types.void(array, types.intp), emit


@intrinsic
def spread(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Read one value for each row of a vector, and repeat it over that row's lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, array, arguments, LANES // lanes.count)
        values = builder.load(pointer, align=4)
        return _shuffle(builder, values, values, (lane // lanes.count for lane in range(LANES)))

    return Vector(array.dtype)(array, types.intp, lanes), emit


@intrinsic
def splat(_: Any, value: Any, array: Any) -> Any:
    """Fill a vector of `array`'s precision with `value`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0])

    return Vector(array.dtype)(array.dtype, array), emit


@intrinsic
def rows_at(_: Any, nodes: Any, firsts: Any, slot: Any, stride: Any, lanes: Any) -> Any:
    """Return the offsets of one vector's rows: ``stride`` times ``nodes[slot], ...``.

    In a grid, a vector's rows are consecutive, and `firsts` has the first row of each vector. Then
    only that row's offset is returned. In any other graph, `firsts` is None.
    """
    rows_per_vector = LANES // lanes.count
    is_run = not isinstance(firsts, types.NoneType)
    offsets = types.UniTuple(types.intp, 1 if is_run else rows_per_vector)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first_rows, position, step, _ = arguments
        intp = position.type
        if is_run:
            array = first_rows
            position = builder.udiv(position, intp(rows_per_vector))
        start = builder.gep(context.make_array(nodes)(context, builder, array).data, [position])
        indices = [builder.load(builder.gep(start, [intp(k)])) for k in range(len(offsets))]
        scaled = [builder.mul(builder.zext(index, intp), step) for index in indices]
        return context.make_tuple(builder, offsets, scaled)

    return offsets(nodes, firsts, types.intp, types.intp, lanes), emit


@intrinsic
def gather(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """Read `rows` of `table` side by side, from `column` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _row_pointers(context, builder, signature, arguments)
        parts = [builder.load(pointer, align=4) for pointer in pointers]
        while len(parts) > 1:  # concatenate them two at a time
            both = range(2 * parts[0].type.count)
            parts = [
                _shuffle(builder, parts[k], parts[k + 1], both) for k in range(0, len(parts), 2)
            ]
        return parts[0]

    return Vector(table.dtype)(table, rows, types.intp), emit


@intrinsic
def scatter(_: Any, table: Any, rows: Any, column: Any, vector: Any) -> Any:
    """Write what `gather` reads."""
    width = LANES // rows.count

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = arguments[-1]
        for row, pointer in enumerate(_row_pointers(context, builder, signature, arguments)):
            picks = range(row * width, (row + 1) * width)
            builder.store(_shuffle(builder, values, values, picks), pointer, align=4)

    return types.void(table, rows, types.intp, vector), emit


def _across_row(combine: Callable[..., Any]) -> Any:
    """Make an intrinsic that reduces each row of a vector, and gives all its lanes the result."""

    def reduce_rows(_: Any, vector: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            result = arguments[0]
            distance = lanes.count // 2
            while distance:
                partner = _shuffle(builder, result, result, (k ^ distance for k in range(LANES)))
                result = combine(builder, result, partner)
                distance //= 2
            return result

        return vector(vector, lanes), emit

    return intrinsic(reduce_rows)


def _widened(builder: Any, vector: Any) -> Any:
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    return vector if vector.type == doubles else builder.fpext(vector, doubles)


@intrinsic
def widen(_: Any, vector: Any) -> Any:
    """Convert to float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widened(builder, arguments[0])

    return Vector(types.float64)(vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add up all lanes in float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = _widened(builder, arguments[0])
        while result.type.count > 1:
            half = result.type.count // 2
            low = _shuffle(builder, result, result, range(half))
            high = _shuffle(builder, result, result, range(half, 2 * half))
            result = builder.fadd(low, high)
        return builder.extract_element(result, ir.IntType(32)(0))

    return types.float64(vector), emit


def _lane_bits(compare: Callable[..., Any]) -> Any:
    """Make an intrinsic that returns an integer whose bit k is the comparison in lane k."""

    def compare_lanes(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            left, right = arguments
            bits = builder.bitcast(compare(builder, left, right), ir.IntType(LANES))
            return builder.zext(bits, ir.IntType(64))

        return types.int64(first, first), emit

    return intrinsic(compare_lanes)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit. To visit all, ``bits &= bits - 1`` clears it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """Return the number of set bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), emit


@intrinsic
def shift_in(_: Any, array: Any, offset: Any, before: Any, low: Any, high: Any, value: Any) -> Any:
    """Insert `value` at lane `low` of the vector at `offset`, moving lanes up one as far as `high`.

    This is one vector's part of an insertion into a longer list, so both lanes may lie outside it.
    If `low` is negative, lane 0 takes the last lane of the vector at the offset `before`.
    """
    numbers = ir.VectorType(ir.IntType(32), LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, _, earlier, first, last, new = arguments
        pointer = _pointer(context, builder, array, arguments, LANES)
        old = builder.load(pointer, align=4)
        previous = builder.load(
            _pointer(context, builder, array, (values, earlier), LANES), align=4
        )
        moved = _shuffle(builder, previous, old, range(LANES - 1, 2 * LANES - 1))
        lanes = ir.Constant(numbers, list(range(LANES)))
        first = _repeated(builder, first)
        last = _repeated(builder, last)
        result = builder.select(builder.icmp_signed(">", lanes, first), moved, old)
        result = builder.select(builder.icmp_signed(">", lanes, last), old, result)
        is_new = builder.icmp_signed("==", lanes, first)
        result = builder.select(is_new, _repeated(builder, new), result)
        builder.store(result, pointer, align=4)

    return types.void(array, types.intp, types.intp, types.int32, types.int32, array.dtype), emit


def _lanewise(build: Callable[..., Any]) -> Any:
    """Make an intrinsic from ``build(builder, *vectors)``, which takes one to four vectors."""

    def typed(*vectors: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, *arguments)

        vector_type = vectors[0]
        argument_types = [vector_type] * len(vectors)
        return vector_type(*argument_types), emit

    # Numba reads an intrinsic's arguments off its signature, so each number needs its own.
    by_arity = {
        1: lambda _, a: typed(a),
        2: lambda _, a, b: typed(a, b),
        3: lambda _, a, b, c: typed(a, b, c),
        4: lambda _, a, b, c, d: typed(a, b, c, d),
    }
    n_vectors = build.__code__.co_argcount - 1
    return intrinsic(by_arity[n_vectors])


def _define_operator(symbol: Any, instruction: str) -> None:
    """Let a Python operator act on two vectors of one type."""

    @type_callable(symbol)
    def _typer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(symbol, Vector, Vector)
    def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        return getattr(builder, instruction)(left, right)


row_sum = _across_row(_add)
row_max = _across_row(_larger)
greater_bits = _lane_bits(lambda builder, a, b: builder.fcmp_ordered(">", a, b))
unequal_integer_bits = _lane_bits(lambda builder, a, b: builder.icmp_unsigned("!=", a, b))
maximum = _lanewise(_larger)
minimum = _lanewise(_smaller)
absolute = _lanewise(lambda builder, a: _call(builder, "fabs", a))
sqrt = _lanewise(lambda builder, a: _call(builder, "sqrt", a))
copysign = _lanewise(lambda builder, a, b: _call(builder, "copysign", a, b))
multiply_add = _lanewise(lambda builder, a, b, c: _call(builder, "fmuladd", a, b, c))
where_greater = _lanewise(
    lambda builder, a, b, then, otherwise: builder.select(
        builder.fcmp_ordered(">", a, b), then, otherwise
    )
)

_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
