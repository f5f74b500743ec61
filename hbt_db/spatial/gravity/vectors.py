"""Emits LLVM's vector instructions, as wide as the CPU has them."""

from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils

FLOAT, INT16, INT32, INT64 = ir.FloatType(), ir.IntType(16), ir.IntType(32), ir.IntType(64)


def native_width() -> int:
    """The floats in a vector of the CPU that numba compiles for."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    listed = features.split(",")
    return 16 if "+avx512f" in listed else 8 if "+avx" in listed else 4


class Vectors:
    """Arithmetic on float32 vectors. Python floats stand for constants."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder = builder
        self.width = width  # LLVM splits a vector that is too wide for the CPU
        self.type = ir.VectorType(FLOAT, self.width)

    def value(self, operand: Any) -> Any:
        return self.type([operand] * self.width) if isinstance(operand, float) else operand

    def _call(self, name: str, *operands: Any) -> Any:
        values = [self.value(operand) for operand in operands]
        signature = ir.FunctionType(self.type, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), values)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._call(f"llvm.fmuladd.v{self.width}f32", a, b, c)

    def inverse_root(self, x: Any) -> Any:
        """Good to 4e-4 or better."""
        if self.width == 16 <= native_width():
            return self._call("llvm.x86.avx512.rsqrt14.ps.512", x, 0.0, INT16(-1))
        if self.width == 8 <= native_width():
            return self._call("llvm.x86.avx.rsqrt.ps.256", x)
        return self.builder.fdiv(self.value(1.0), self._call(f"llvm.sqrt.v{self.width}f32", x))

    def if_less(self, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered("<", a, self.value(b)), then, otherwise)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.if_less(a, b, a, b)

    def zero_if(self, condition: Any, a: Any) -> Any:
        """By masking its bits, since a branch on the one condition would often be mispredicted."""
        builder = self.builder
        mask = self.spread(builder.sub(builder.zext(condition, INT32), INT32(1)))
        return builder.bitcast(builder.and_(builder.bitcast(a, mask.type), mask), self.type)

    def any_at_most(self, a: Any, b: Any) -> Any:
        bits = ir.IntType(self.width)
        return self.builder.icmp_unsigned(
            "!=", self.builder.bitcast(self.builder.fcmp_ordered("<=", a, b), bits), bits(0)
        )

    def spread(self, scalar: Any) -> Any:
        blank = ir.VectorType(scalar.type, self.width)(ir.Undefined)
        first = self.builder.insert_element(blank, scalar, INT32(0))
        return self.builder.shuffle_vector(first, blank, ir.VectorType(INT32, self.width)(None))

    def address(self, data: Any, index: int) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [INT64(index)]), self.type.as_pointer())
