"""Lanes: 32 float32 values on which a kernel computes at once, with + - * / and comparisons.

They stay in vector registers, and add up in a fixed order; the compiler does neither for a plain loop.
Without the compiler they are NumPy arrays, so the body of each function here says what it means.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from hbt_db.compute.arrays import F32
from hbt_db.compute.jit import Function

Lanes: TypeAlias = Any  # or a number, which stands for itself in every lane

LANES = 32  # LLVM shares them among as many registers as the CPU needs
_INT32, _VECTOR = ir.IntType(32), ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    pass


_FLOATS, _FLAGS = _LanesType("lanes"), _LanesType("lanes_of_flags")
_IN_LLVM = {_FLOATS: _VECTOR, _FLAGS: ir.VectorType(ir.IntType(1), LANES)}
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IN_LLVM[kind]))


def _pick(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(places))(list(places)))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    signature = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's lowering of a function whose instructions are `emit(builder, *vectors)`."""

    def as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if kind in _IN_LLVM:
            return value
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(_VECTOR(None), number, _INT32(0))
        return _pick(builder, first, first, [0] * LANES)

    return lambda context, builder, signature, values: emit(
        builder, *(as_vector(context, builder, *each) for each in zip(signature.args, values, strict=True))
    )


def _compiled(lowering: Callable[..., Any], result: Any = _FLOATS) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        type_callable(function)(lambda _: wraps(function)(lambda *kinds: result))
        lower_builtin(function, types.VarArg(types.Any))(lowering)
        return function

    return register


def _add_operator(function: Callable[..., Any], emit: Callable[..., Any], result: Any = _FLOATS) -> None:
    type_callable(function)(lambda _: lambda a, b: result if _FLOATS in (a, b) else None)
    for kinds in ((_FLOATS, _FLOATS), (_FLOATS, types.Number), (types.Number, _FLOATS)):
        lower_builtin(function, *kinds)(_on_vectors(emit))


_add_operator(operator.add, ir.IRBuilder.fadd)
_add_operator(operator.sub, ir.IRBuilder.fsub)
_add_operator(operator.mul, ir.IRBuilder.fmul)
_add_operator(operator.truediv, ir.IRBuilder.fdiv)
_add_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _FLAGS)
_add_operator(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _FLAGS)
_add_operator(operator.eq, lambda builder, a, b: builder.fcmp_ordered("==", a, b), _FLAGS)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, kinds = signature.args[0], signature.args[1:3]
    place = [context.cast(builder, *each, types.intp) for each in zip(values[1:3], kinds, strict=True)]
    block = context.make_array(kind)(context, builder, values[0])
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, block, place), _VECTOR.as_pointer()
    )


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[3], _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@_compiled(lambda context, builder, *call: builder.load(_address(context, builder, *call), align=4))
def read(block: F32, row: int, first: int) -> Lanes:
    return block[row, first : first + LANES].copy()


@_compiled(_store, types.none)
def write(block: F32, row: int, first: int, values: Lanes) -> None:
    block[row, first : first + LANES] = values


@_compiled(_on_vectors(lambda builder, vector: vector))
def spread(number: float) -> Lanes:
    return np.full(LANES, number, np.float32)


@_compiled(lambda *_: _VECTOR([float(lane) for lane in range(LANES)]))
def lane_numbers() -> Lanes:
    return np.arange(LANES, dtype=np.float32)


@_compiled(_on_vectors(ir.IRBuilder.select))
def where(condition: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.asarray(np.where(condition, then, otherwise), np.float32)


@_compiled(_on_vectors(lambda builder, *vectors: _call(builder, f"llvm.fmuladd.v{LANES}f32", *vectors)))
def multiply_add(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    return a * b + c


def _emit_any(builder: Any, flags: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(LANES)(0))


@_compiled(_on_vectors(_emit_any), types.boolean)
def any_of(flags: Lanes) -> bool:
    return bool(flags.any())


def _emit_total(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        vector = builder.fadd(*(_pick(builder, vector, vector, range(k, k + half)) for k in (0, half)))
    return builder.fpext(builder.extract_element(vector, _INT32(0)), ir.DoubleType())


@_compiled(_on_vectors(_emit_total), types.float64)
def total(values: Lanes) -> float:
    return float(values.sum())


def _emit_inverse_root(builder: Any, vector: Any) -> Any:
    """The CPU's own estimate, if the one that numba compiles for has any."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    width = vector.type.count
    if width == 16 and "+avx512f" in features.split(","):
        return _call(builder, "llvm.x86.avx512.rsqrt14.ps.512", vector, vector, ir.IntType(16)(-1))
    if "+avx" not in features.split(","):
        return builder.fdiv(_VECTOR([1.0] * LANES), _call(builder, f"llvm.sqrt.v{LANES}f32", vector))
    if width == 8:
        return _call(builder, "llvm.x86.avx.rsqrt.ps.256", vector)
    halves = (_pick(builder, vector, vector, range(k, k + width // 2)) for k in (0, width // 2))
    low, high = (_emit_inverse_root(builder, half) for half in halves)
    return _pick(builder, low, high, range(width))


@_compiled(_on_vectors(_emit_inverse_root))
def inverse_root(values: Lanes) -> Lanes:
    """Good to 4e-4 or better."""
    return 1 / np.sqrt(values)
