"""The two inner loops of `plain.py`, in vector instructions.

A group of targets stays in registers while attractors stream past, which is several times faster than
what the compiler makes of a plain loop.
The spline is only evaluated for an attractor within `reach` of some target.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hbt_db.gravity import layout
from hbt_db.gravity.layout import BRANCHES, GROUP, INVERSE_REACH, LEAF, MASS, NODE_FIELDS, POTENTIAL, X, Y, Z
from hbt_db.gravity.vectors import INT32, INT64, Vectors, native_width

WIDTH = native_width()
_TINY = 1e-30  # keeps the reciprocal finite for coincident particles
_intrinsic: Callable[..., Any] = intrinsic  # callers do not pass the first argument, the typing context


def _spline(v: Vectors, squared: Any, inverse_reach: Any, outside: Any) -> Any:
    """The potential of a unit mass under Monaghan & Lattanzio's cubic spline, where it reaches."""
    times, fma, inverse_distance = v.builder.fmul, v.multiply_add, v.inverse_root(squared)
    u = times(times(squared, inverse_distance), inverse_reach)
    u2 = times(u, u)
    inner = fma(u2, fma(u2, fma(u, -6.4, 9.6), -16 / 3), 2.8)
    outer = fma(u2, fma(u, fma(u, fma(u, 32 / 15, -9.6), 16.0), -32 / 3), 3.2)
    outer = fma(inverse_distance, -1 / 15, times(outer, inverse_reach))
    return v.if_less(u, 0.5, times(inner, inverse_reach), v.if_less(u, 1.0, outer, outside))


class _Group:
    """The targets, as several vectors, and their running sums."""

    def __init__(self, v: Vectors, group: Any, reach: Any) -> None:
        self.v, self.data, self.lanes = v, group.data, range(0, GROUP, v.width)
        self.places = [[self._load(axis, lane) for axis in (X, Y, Z)] for lane in self.lanes]
        self.sums = [cgutils.alloca_once_value(v.builder, self._load(POTENTIAL, lane)) for lane in self.lanes]
        self.reach_squared = v.spread(v.builder.fmul(reach, reach))

    def _load(self, row: int, lane: int) -> Any:
        return self.v.builder.load(self.v.address(self.data, row * GROUP + lane), align=4)

    def offsets(self, field: Callable[[int], Any]) -> tuple[list[list[Any]], list[Any]]:
        """From an attractor to each vector of targets, and their squared lengths."""
        v, attractor = self.v, [field(axis) for axis in (X, Y, Z)]
        steps = [
            [v.builder.fsub(a, b) for a, b in zip(place, attractor, strict=True)] for place in self.places
        ]
        return steps, [reduce(lambda total, d: v.multiply_add(d, d, total), step, _TINY) for step in steps]

    def add(
        self, field: Callable[[int], Any], squares: list[Any], potentials: list[Any], mask: Callable[..., Any]
    ) -> None:
        """Add an attractor's unsoftened potentials per unit mass, softened and through `mask`."""
        v, builder = self.v, self.v.builder
        with builder.if_else(v.any_at_most(reduce(v.minimum, squares), self.reach_squared)) as branches:
            for branch, softened in zip(branches, (True, False), strict=True):
                with branch:
                    for lane, total, squared, potential in zip(
                        self.lanes, self.sums, squares, potentials, strict=True
                    ):
                        if softened:
                            softer = v.minimum(self._load(INVERSE_REACH, lane), field(INVERSE_REACH))
                            potential = _spline(v, squared, softer, potential)
                        potential = mask(potential, lane, softened)
                        builder.store(v.multiply_add(potential, field(MASS), builder.load(total)), total)

    def store(self) -> None:
        for lane, total in zip(self.lanes, self.sums, strict=True):
            self.v.builder.store(
                self.v.builder.load(total), self.v.address(self.data, POTENTIAL * GROUP + lane), align=4
            )


def _unpack(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value)
        if isinstance(kind, types.Array)
        else context.cast(
            builder, value, kind, types.float32 if isinstance(kind, types.Float) else types.int64
        )
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _element(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(builder.gep(array.data, [index]))


def _add_particle(targets: _Group, block: Any, attractor: Any, own: Any) -> None:
    """Target k skips particle own + k."""
    v, builder = targets.v, targets.v.builder
    columns = builder.extract_value(block.shape, 1)

    def field(row: int) -> Any:
        return v.spread(_element(builder, block, builder.add(builder.mul(columns, INT64(row)), attractor)))

    def finish(potential: Any, lane: int, softened: bool) -> Any:
        if softened:
            numbers = ir.VectorType(INT32, v.width)(list(range(lane, lane + v.width)))
            itself = builder.icmp_signed(
                "==", v.spread(builder.trunc(builder.sub(attractor, own), INT32)), numbers
            )
            potential = builder.select(itself, v.value(0.0), potential)
        return potential

    _, squares = targets.offsets(field)
    targets.add(field, squares, [v.inverse_root(squared) for squared in squares], finish)


@_intrinsic
def add_leaves(
    _: Any, group: Any, reach: Any, block: Any, leaves: Any, count: Any, stop: Any, own: Any
) -> Any:
    """Add the block's particles below `stop` in `leaves[:count]`; target k skips particle own + k."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        group, reach, block, leaves, count, stop, own = _unpack(context, builder, signature, arguments)
        targets = _Group(Vectors(builder, WIDTH), group, reach)
        with cgutils.for_range(builder, count) as leaf:
            first = builder.mul(builder.sext(_element(builder, leaves, leaf.index), INT64), INT64(LEAF))
            last = builder.add(first, INT64(LEAF))
            last = builder.select(builder.icmp_signed("<", last, stop), last, stop)
            with cgutils.for_range_slice(builder, first, last, INT64(1)) as (attractor, _):
                _add_particle(targets, block, attractor, own)
        targets.store()
        return context.get_dummy_value()

    return types.void(group, reach, block, leaves, count, stop, own), emit


def _multipole(v: Vectors, field: Callable[[int], Any], step: list[Any], squared: Any) -> Any:
    times, fma, (x, y, z) = v.builder.fmul, v.multiply_add, step
    form = times(x, fma(x, field(layout.QXX), fma(y, field(layout.QXY), times(z, field(layout.QXZ)))))
    form = fma(y, fma(y, field(layout.QYY), times(z, field(layout.QYZ))), form)
    form = fma(z, times(z, field(layout.QZZ)), form)
    inverse = v.inverse_root(squared)
    inverse_squared = times(inverse, inverse)
    return fma(times(form, inverse_squared), times(inverse_squared, inverse), inverse)


@_intrinsic
def add_children(_: Any, group: Any, reach: Any, level: Any, parents: Any, count: Any, opened: Any) -> Any:
    """Add the level's children of `parents[:count]`, but list and count those too near to some target."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        group, reach, level, parents, count, opened = _unpack(context, builder, signature, arguments)
        v, n_opened = Vectors(builder, WIDTH), cgutils.alloca_once_value(builder, INT64(0))
        targets = _Group(v, group, reach)
        with cgutils.for_range(builder, builder.mul(count, INT64(BRANCHES))) as loop:
            parent = builder.sext(
                _element(builder, parents, builder.udiv(loop.index, INT64(BRANCHES))), INT64
            )
            node = builder.add(
                builder.mul(parent, INT64(BRANCHES)), builder.urem(loop.index, INT64(BRANCHES))
            )

            def field(name: int) -> Any:
                return v.spread(
                    _element(builder, level, builder.add(builder.mul(node, INT64(NODE_FIELDS)), INT64(name)))
                )

            steps, squares = targets.offsets(field)
            opens = v.any_at_most(reduce(v.minimum, squares), field(layout.OPENING_SQUARED))
            # Appending first and counting afterwards leaves no branch to mispredict.
            builder.store(builder.trunc(node, INT32), builder.gep(opened.data, [builder.load(n_opened)]))
            builder.store(builder.add(builder.load(n_opened), builder.zext(opens, INT64)), n_opened)
            # To an opened node, every target is made so distant that it adds nothing.
            distant = v.spread(builder.select(opens, v.type.element(float("inf")), v.type.element(0.0)))
            squares = [builder.fadd(squared, distant) for squared in squares]
            potentials = [_multipole(v, field, *each) for each in zip(steps, squares, strict=True)]
            targets.add(field, squares, potentials, lambda potential, *_: potential)
        targets.store()
        return builder.load(n_opened)

    return types.int64(group, reach, level, parents, count, opened), emit
