"""The periodic difference inside kernels."""

import numpy as np

from hbt_db.compute.jit import inline


@inline
def nearest_image(separation: float, box: float) -> float:
    """As `model.periodic.nearest_image`, in the form that is quickest in a loop."""
    per_box = 1 / box if box else 0.0
    return separation - box * np.rint(separation * per_box)
