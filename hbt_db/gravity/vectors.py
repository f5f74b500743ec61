"""Emits LLVM's vector instructions, as wide as the CPU has them."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

FLOAT, INT16, INT32, INT64 = ir.FloatType(), ir.IntType(16), ir.IntType(32), ir.IntType(64)


class Vectors:
    """Arithmetic on float32 vectors. Python floats stand for constants."""

    def __init__(self, context: Any, builder: Any) -> None:
        features = context.codegen().magic_tuple()[2].split(",")
        self.builder = builder
        self.width = 16 if "+avx512f" in features else 8 if "+avx" in features else 4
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
        if self.width == 16:
            return self._call("llvm.x86.avx512.rsqrt14.ps.512", x, 0.0, INT16(-1))
        if self.width == 8:
            return self._call("llvm.x86.avx.rsqrt.ps.256", x)
        return self.builder.fdiv(self.value(1.0), self._call("llvm.sqrt.v4f32", x))

    def if_less(self, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered("<", a, self.value(b)), then, otherwise)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.if_less(a, b, a, b)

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
