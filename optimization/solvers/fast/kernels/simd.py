"""A numba type for eight floats in one SIMD register, and a pointer to rows of them.

The solver's loops are recurrences in time, which no compiler vectorizes by itself. With this type they read as scalar
code and run on eight devices at once. Arithmetic takes plain numbers too, and mixed precision gives double.

The functions marked `@intrinsic` can only be called from compiled code. Numba passes them its typing context and the
types of the arguments, and they return a signature and a function that generates the LLVM code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
"""Eight single-precision floats fill a 256-bit register."""

Vector = Any
"""In annotations: one value for each lane."""
Rows = Any
"""In annotations: a pointer to vectors. It is indexed and offset by whole vectors, with no check of bounds."""


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


class _RowsType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")


def _llvm_type(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _llvm_type(kind.dtype))


@register_model(_RowsType)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RowsType) -> None:
        super().__init__(manager, kind, _llvm_type(kind.dtype).as_pointer())


def _result_type(*kinds: Any) -> _VectorType | None:
    """Return the widest vector type among the operands, or None if this is no vector operation."""
    vectors = [kind for kind in kinds if isinstance(kind, _VectorType)]
    if vectors and all(isinstance(kind, _VectorType | types.Number) for kind in kinds):
        return max(vectors, key=lambda kind: kind.dtype.bitwidth)
    return None


def _convert(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """Emit code that broadcasts a number, or casts a vector, to a vector of `dtype`."""
    wanted = _llvm_type(dtype)
    if not isinstance(kind, _VectorType):
        scalar = context.cast(builder, value, kind, dtype)
        first = builder.insert_element(wanted(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
    if kind.dtype == dtype:
        return value
    return builder.fpext(value, wanted) if dtype == types.float64 else builder.fptrunc(value, wanted)


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Return a code generator that converts all arguments to the result's type and then calls `build` on them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        converted = [
            _convert(context, builder, value, kind, signature.return_type.dtype)
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        return build(builder, *converted)

    return generate


def _is_product(value: Any) -> bool:
    return getattr(value, "opname", None) == "fmul"


def _arithmetic(builder: Any, instruction: str, a: Any, b: Any) -> Any:
    """Emit `a <instruction> b`, as a fused multiply-add where a term of a sum is a product.

    Fusing is done here because the optimizer would do it differently in freshly compiled and in cached code, which
    would then round differently. A product is only recognized within the basic block that computes it, so moving one
    across a branch, a loop or a call changes the last bits of the result.
    """
    if instruction not in ("fadd", "fsub") or not (_is_product(a) or _is_product(b)):
        return getattr(builder, instruction)(a, b)
    signed = builder.fneg if instruction == "fsub" else lambda value: value
    # Either a0 × a1 ± b, or ±b0 × b1 + a.
    operands = [*a.operands, signed(b)] if _is_product(a) else [signed(b.operands[0]), b.operands[1], a]
    name = f"llvm.fmuladd.v{LANES}{a.type.element.intrinsic_name}"
    fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(fused, operands)


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    """Register Python operators as an LLVM instruction, between two vectors or a vector and a number."""
    generate = _lanewise(lambda builder, a, b: _arithmetic(builder, instruction, a, b))
    for symbol in operators:
        type_callable(symbol)(lambda _: lambda a, b: _result_type(a, b))
        for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(symbol, *pair)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
type_callable(operator.neg)(lambda _: lambda a: _result_type(a))
lower_builtin(operator.neg, _VectorType)(_lanewise(lambda builder, a: builder.fneg(a)))


def _where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _minimum(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, a, b, a, b)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, b, a, a, b)


def _lanewise_intrinsic(build: Callable[..., Any], *kinds: Any) -> Any:
    result: Any = _result_type(*kinds)
    if result is None:
        return None  # Numba then reports a typing error.
    return result(*kinds), _lanewise(build)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise_intrinsic(_minimum, a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise_intrinsic(_maximum, a, b)


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Limit each lane to [low, high]. Where the limits cross, `high` wins."""
    return _lanewise_intrinsic(lambda builder, x, a, b: _minimum(builder, _maximum(builder, x, a), b), value, low, high)


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where `a < b`, and `otherwise` in the rest."""
    return _lanewise_intrinsic(_where_less, a, b, then, otherwise)


@intrinsic
def as_float32(_: Any, value: Any) -> Any:
    """Convert a number or a vector to a vector in single precision."""
    return _VectorType(types.float32)(value), _lanewise(lambda _, converted: converted)


@intrinsic
def as_float64(_: Any, value: Any) -> Any:
    """Convert a number or a vector to a vector in double precision."""
    return _VectorType(types.float64)(value), _lanewise(lambda _, converted: converted)


@intrinsic
def get_lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one lane of a vector as a number."""
    return vector.dtype(vector, types.intp), lambda _, builder, __, arguments: builder.extract_element(*arguments)


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes, in double precision and in a fixed order."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        wide = _convert(context, builder, arguments[0], vector, types.float64)
        parts = [builder.extract_element(wide, ir.IntType(32)(index)) for index in range(LANES)]
        while len(parts) > 1:
            parts = [builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return types.float64(vector), generate


@intrinsic
def as_rows(_: Any, array: Any) -> Any:
    """Return a pointer to the start of a C-contiguous array whose last axis is the lane."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = cgutils.create_struct_proxy(array)(context, builder, arguments[0]).data
        return builder.bitcast(data, _llvm_type(array.dtype).as_pointer())

    return (_RowsType(array.dtype)(array), generate) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, rows: Any, advance: Any) -> Any:
    """Ask the processor to fetch the cache line at `rows`, and return `rows + advance`.

    A cache line holds two rows. A row beyond the end of its array does no harm.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(arguments[0], cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        for_reading, second_level, is_data = map(cgutils.int32_t, (0, 2, 1))
        builder.call(function, [address, for_reading, second_level, is_data])
        return _offset(context, builder, signature, arguments)

    return rows(rows, types.intp), generate


def _is_row_access(pointer: Any, index: Any) -> bool:
    return isinstance(pointer, _RowsType) and isinstance(index, types.Integer | types.IntEnumMember)


# A pointer supports `rows + i`, `rows[i]` and `rows[i] = value`.
type_callable(operator.add)(lambda _: lambda pointer, index: pointer if _is_row_access(pointer, index) else None)
type_callable(operator.getitem)(
    lambda _: lambda at, index: _VectorType(at.dtype) if _is_row_access(at, index) else None
)
type_callable(operator.setitem)(lambda _: lambda at, index, value: types.none if _is_row_access(at, index) else None)


@lower_builtin(operator.add, _RowsType, types.Any)
def _offset(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [context.cast(builder, arguments[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, _RowsType, types.Any)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_offset(context, builder, signature, arguments), align=4)


@lower_builtin(operator.setitem, _RowsType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _convert(context, builder, arguments[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _offset(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()
