"""Asks the CPU for memory that a kernel will soon read in no order that it could foresee."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hbt_db.compute.arrays import Array
from hbt_db.compute.jit import JIT_DISABLED

_FOR_READING, _INTO_LEVEL_2, _AS_DATA = map(ir.IntType(32), (0, 2, 1))


@intrinsic
def _compiled(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(values.strides, 0))
        operands = [cgutils.pointer_add(builder, values.data, offset, cgutils.voidptr_t)]
        operands += [_FOR_READING, _INTO_LEVEL_2, _AS_DATA]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), operands)
        return context.get_dummy_value()

    return types.void(array, types.int64), emit


def _in_python(array: Array, row: int) -> None:
    """It is only a hint."""


prefetch: Callable[[Array, int], None] = _in_python if JIT_DISABLED else cast(Any, _compiled)
