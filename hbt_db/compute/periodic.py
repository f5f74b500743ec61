"""The periodic difference, compiled for use inside kernels."""

from hbt_db.compute.jit import inline
from hbt_db.model import periodic

nearest_image = inline(periodic.nearest_image)
