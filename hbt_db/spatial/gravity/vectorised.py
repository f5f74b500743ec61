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

from hbt_db.spatial.gravity import layout
from hbt_db.spatial.gravity.layout import (
    BRANCHES,
    GROUP,
    INVERSE_REACH,
    LEAF,
    MASS,
    NODE_FIELDS,
    POTENTIAL,
    X,
    Y,
    Z,
)
from hbt_db.spatial.gravity.vectors import INT32, INT64, Vectors, native_width

Field = Callable[[int], Any]  # gives one of an attractor's values, spread over a vector

WIDTH = native_width()
_TINY = 1e-30  # keeps the reciprocal finite for coincident particles
_intrinsic: Callable[..., Any] = intrinsic  # callers do not pass the first argument, the typing context


def _spline(v: Vectors, squared: Any, inverse_reach: Any) -> Any:
    """The potential of a unit mass under Monaghan & Lattanzio's cubic spline, to 1.3e-4 at any distance.

    With u = r / reach, it is 1 / (reach √(u² + s)), where s falls smoothly to 0 at the reach. A polynomial
    in 1 - u² is fitted to s, which takes half the instructions of the spline's own three pieces.
    """
    times, fma = v.builder.fmul, v.multiply_add
    u2 = times(squared, times(inverse_reach, inverse_reach))
    w = v.builder.fsub(v.value(1.0), v.minimum(u2, v.value(1.0)))
    w2 = times(w, w)
    fitted = fma(w, fma(w, -0.13836403, 0.28489157), -0.01894454)
    return times(inverse_reach, v.inverse_root(fma(times(w2, w2), fitted, u2)))


class _Group:
    """The targets, as several vectors, and their running sums."""

    def __init__(self, v: Vectors, group: Any, reach: Any) -> None:
        self.v, self.data, self.lanes = v, group.data, range(0, GROUP, v.width)
        self.places = [[self._load(axis, lane) for axis in (X, Y, Z)] for lane in self.lanes]
        self.sums = [cgutils.alloca_once_value(v.builder, self._load(POTENTIAL, lane)) for lane in self.lanes]
        self.vectors = range(len(self.lanes))
        self.reach_squared = v.spread(v.builder.fmul(reach, reach))

    def _load(self, row: int, lane: int) -> Any:
        return self.v.builder.load(self.v.address(self.data, row * GROUP + lane), align=4)

    def offset(self, field: Field, vector: int) -> tuple[list[Any], Any]:
        """From an attractor to one vector of targets, and its squared length."""
        v = self.v
        step = [v.builder.fsub(self.places[vector][axis], field(axis)) for axis in (X, Y, Z)]
        return step, reduce(lambda total, d: v.multiply_add(d, d, total), step, _TINY)

    def inverse_reach(self, field: Field, vector: int) -> Any:
        """That of the softer of each pair."""
        return self.v.minimum(self._load(INVERSE_REACH, self.lanes[vector]), field(INVERSE_REACH))

    def add(self, field: Field, vector: int, potential: Any) -> None:
        """Add an attractor, given its potential per unit mass."""
        builder, total = self.v.builder, self.sums[vector]
        builder.store(self.v.multiply_add(potential, field(MASS), builder.load(total)), total)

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

    squares = [targets.offset(field, k)[1] for k in targets.vectors]
    with builder.if_else(v.any_at_most(reduce(v.minimum, squares), targets.reach_squared)) as (near, far):
        with near:
            own_lane = v.spread(builder.trunc(builder.sub(attractor, own), INT32))
            for k, lane in enumerate(targets.lanes):
                numbers = ir.VectorType(INT32, v.width)(list(range(lane, lane + v.width)))
                is_itself = builder.icmp_signed("==", own_lane, numbers)
                potential = _spline(v, squares[k], targets.inverse_reach(field, k))
                targets.add(field, k, builder.select(is_itself, v.value(0.0), potential))
        with far:
            for k in targets.vectors:
                targets.add(field, k, v.inverse_root(squares[k]))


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


def _multipole(v: Vectors, field: Field, step: list[Any], squared: Any) -> Any:
    times, fma, (x, y, z) = v.builder.fmul, v.multiply_add, step
    form = times(x, fma(x, field(layout.QXX), fma(y, field(layout.QXY), times(z, field(layout.QXZ)))))
    form = fma(y, fma(y, field(layout.QYY), times(z, field(layout.QYZ))), form)
    form = fma(z, times(z, field(layout.QZZ)), form)
    inverse = v.inverse_root(squared)
    inverse_squared = times(inverse, inverse)
    return fma(times(form, inverse_squared), times(inverse_squared, inverse), inverse)


def _add_node(targets: _Group, field: Field) -> Any:
    """Returns whether the node is too near to some target, in which case it adds nothing."""
    v, builder = targets.v, targets.v.builder
    squares, potentials = [], []
    for k in targets.vectors:  # each to its end, so that few registers are in use
        step, squared = targets.offset(field, k)
        squares.append(squared)
        potentials.append(_multipole(v, field, step, squared))
    nearest = reduce(v.minimum, squares)
    opens = v.any_at_most(nearest, field(layout.OPENING_SQUARED))
    is_softened = builder.icmp_unsigned(">", v.any_at_most(nearest, targets.reach_squared), opens)
    with builder.if_else(is_softened, likely=False) as (near, far):
        with near:
            for k in targets.vectors:
                inverse_reach = targets.inverse_reach(field, k)
                u2 = builder.fmul(squares[k], builder.fmul(inverse_reach, inverse_reach))
                targets.add(
                    field, k, v.if_less(u2, 1.0, _spline(v, squares[k], inverse_reach), potentials[k])
                )
        with far:
            for k in targets.vectors:
                targets.add(field, k, v.zero_if(opens, potentials[k]))
    return opens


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

            opens = _add_node(targets, field)
            # Appending first and counting afterwards leaves no branch to mispredict.
            builder.store(builder.trunc(node, INT32), builder.gep(opened.data, [builder.load(n_opened)]))
            builder.store(builder.add(builder.load(n_opened), builder.zext(opens, INT64)), n_opened)
        targets.store()
        return builder.load(n_opened)

    return types.int64(group, reach, level, parents, count, opened), emit
