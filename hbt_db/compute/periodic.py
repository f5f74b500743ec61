"""The periodic difference inside kernels."""

from hbt_db.compute.jit import inline


@inline
def nearest_image(separation: float, box: float) -> float:
    """As `model.periodic.nearest_image`, whose form for arrays would cost a kernel two multiplications."""
    half = 0.5 * box
    return separation - (box if separation > half else 0.0) + (box if separation < -half else 0.0)
