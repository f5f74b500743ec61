"""The inner loop over pairs, written in LLVM's vector instructions.

A group of targets stays in registers while sources stream past. With the CPU's reciprocal square
root, good to 4e-4, this is several times faster than what the compiler makes of a plain loop.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hbt_db.gravity.layout import GROUP, INVERSE_REACH, MASS, RECORD_FIELDS, X, Y, Z

_FLOAT, _INT16, _INT32, _INT64 = ir.FloatType(), ir.IntType(16), ir.IntType(32), ir.IntType(64)
_TINY = 1e-30  # keeps the reciprocal finite for coincident particles


class _Vectors:
    """Emits arithmetic on the widest float32 vectors of the CPU. Python floats stand for constants."""

    def __init__(self, context: Any, builder: Any) -> None:
        features = context.codegen().magic_tuple()[2].split(",")
        self.builder = builder
        self.width = 16 if "+avx512f" in features else 8 if "+avx" in features else 4
        self.type = ir.VectorType(_FLOAT, self.width)

    def value(self, operand: Any) -> Any:
        return self.type([operand] * self.width) if isinstance(operand, float) else operand

    def call(self, name: str, *operands: Any) -> Any:
        values = [self.value(operand) for operand in operands]
        signature = ir.FunctionType(self.type, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), values)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{self.width}f32", a, b, c)

    def inverse_root(self, x: Any) -> Any:
        if self.width == 16:
            return self.call("llvm.x86.avx512.rsqrt14.ps.512", x, 0.0, _INT16(-1))
        if self.width == 8:
            return self.call("llvm.x86.avx.rsqrt.ps.256", x)
        return self.builder.fdiv(self.value(1.0), self.call("llvm.sqrt.v4f32", x))

    def if_less(self, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered("<", a, self.value(b)), then, otherwise)

    def spread(self, scalar: Any) -> Any:
        blank = ir.VectorType(scalar.type, self.width)(ir.Undefined)
        first = self.builder.insert_element(blank, scalar, _INT32(0))
        return self.builder.shuffle_vector(first, blank, ir.VectorType(_INT32, self.width)(None))

    def address(self, data: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [index]), self.type.as_pointer())


def _spline(v: _Vectors, squared: Any, inverse_distance: Any, inverse_reach: Any) -> Any:
    """Minus the potential of a unit mass under Monaghan & Lattanzio's cubic spline."""
    times, fma = v.builder.fmul, v.multiply_add
    u = times(times(squared, inverse_distance), inverse_reach)
    u2 = times(u, u)
    inner = fma(u2, fma(u2, fma(u, -6.4, 9.6), -16 / 3), 2.8)
    outer = fma(u2, fma(u, fma(u, fma(u, 32 / 15, -9.6), 16.0), -32 / 3), 3.2)
    outer = fma(inverse_distance, -1 / 15, times(outer, inverse_reach))
    return v.if_less(u, 0.5, times(inner, inverse_reach), v.if_less(u, 1.0, outer, inverse_distance))


def _emitter(softened: bool) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = _Vectors(context, builder)
        sums, block, first, tree, picks, count, run, own = (
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        columns = builder.extract_value(block.shape, 1)
        lanes = range(0, GROUP, v.width)

        def load_targets(row: int, lane: int) -> Any:
            index = builder.add(builder.mul(columns, _INT64(row)), builder.add(first, _INT64(lane)))
            return builder.load(v.address(block.data, index), align=4)

        targets = {(row, k): load_targets(row, k) for row in (X, Y, Z, INVERSE_REACH) for k in lanes}
        totals = {k: cgutils.alloca_once_value(builder, v.value(0.0)) for k in lanes}
        with cgutils.for_range(builder, count) as pick, cgutils.for_range(builder, run) as member:
            start = builder.sext(builder.load(builder.gep(picks.data, [pick.index])), _INT64)
            source = builder.add(start, member.index)
            record = builder.gep(tree.data, [builder.mul(source, _INT64(RECORD_FIELDS))])
            field = {
                row: v.spread(builder.load(builder.gep(record, [_INT64(row)])))
                for row in (X, Y, Z, MASS, INVERSE_REACH)
            }
            own_lane = v.spread(builder.trunc(builder.sub(source, own), _INT32))
            for k in lanes:
                squared = _TINY
                for axis in (X, Y, Z):
                    step = builder.fsub(targets[axis, k], field[axis])
                    squared = v.multiply_add(step, step, squared)
                depth = v.inverse_root(squared)
                if softened:
                    ours, theirs = targets[INVERSE_REACH, k], field[INVERSE_REACH]
                    depth = _spline(v, squared, depth, v.if_less(ours, theirs, ours, theirs))
                    numbers = ir.VectorType(_INT32, v.width)(list(range(k, k + v.width)))
                    depth = builder.select(builder.icmp_signed("==", own_lane, numbers), v.value(0.0), depth)
                builder.store(v.multiply_add(depth, field[MASS], builder.load(totals[k])), totals[k])
        for k in lanes:
            address = v.address(sums.data, _INT64(k))
            total = builder.fadd(builder.load(address, align=4), builder.load(totals[k]))
            builder.store(total, address, align=4)
        return context.get_dummy_value()

    return emit


def _pair_loop(softened: bool) -> Any:
    def pair_loop(
        _: Any, sums: Any, block: Any, first: Any, tree: Any, picks: Any, count: Any, run: Any, own: Any
    ) -> Any:
        """Add to `sums` the depth at the block's group from column `first`, due to `run` records from
        each of `picks[:count]`. If softened, target k skips record `own + k`, which is itself."""
        return types.void(sums, block, first, tree, picks, count, run, own), _emitter(softened)

    return intrinsic(pair_loop)


add_newtonian = _pair_loop(softened=False)
add_softened = _pair_loop(softened=True)
