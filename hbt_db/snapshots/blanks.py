"""Tells the part of a file that was never written, which reads as zeros, from zeros that are meant."""

import numpy as np

from hbt_db.compute.arrays import Array
from hbt_db.model.constants import GAS
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.parts import Column

_STRIDE = 32  # any blank stretch of twice as many rows is found, and a blank end of half as many
_STRIDE_IF_SOME_REST = 256


def require_written(survey: Survey, kind: int, field: str, column: Column, values: Array) -> None:
    """`values` are a block of the column. Raises ValueError with the cause."""
    expanding, labels = survey.simulation.expanding, survey.facts.labels
    # Initial conditions may be cold or at rest. So may a mesh, whose files are judged by their sizes.
    may_rest = (not expanding and survey.epoch.time <= 0) or (kind == GAS and survey.simulation.gas_is_mesh)
    may_be_zero = {
        "velocities": may_rest,
        "thermal_energies": may_rest,
        "wind_marks": not expanding,
        "groups": labels is not None and labels.lowest <= 0,
    }
    if may_be_zero.get(field):
        return
    is_blank = _has_blank_rows(values, _STRIDE)
    if is_blank and field == "velocities" and _rest_among_others(column):
        is_blank = _has_blank_rows(values, _STRIDE_IF_SOME_REST)
    # A type may have too few particles for a stretch. Only in a model do all rest, or lie at the origin.
    if expanding and values.ndim > 1 and column.shape[0] <= _STRIDE:
        is_blank |= not values.any()
    if is_blank:
        raise ValueError(
            f"a stretch of the {field.replace('_', ' ')} is exactly zero, so not all were written"
        )


def _rest_among_others(velocities: Column) -> bool:
    """Whether rows at rest alternate with moving ones, as the gas of a model halo and its satellites may."""
    moves = velocities.read(slice(4 * _STRIDE_IF_SOME_REST)).any(axis=1)
    return bool(np.count_nonzero(np.diff(moves)) > _STRIDE)


def _has_blank_rows(values: Array, stride: int) -> bool:
    """It looks at few of the rows."""
    if len(values) > stride // 2 and not values[-stride // 2 :].any():
        return True
    zeros = np.flatnonzero(values.reshape(len(values), -1)[::stride, 0] == 0)
    if len(zeros) < 2:
        return False
    suspects = zeros[:-1][np.diff(zeros) == 1] * stride
    stretches = values[suspects[:, None] + np.arange(stride)]
    return not stretches.any(axis=tuple(range(1, stretches.ndim))).all()
