"""The table `halo_properties`. A property is a function of the scene, which returns its columns."""

from hbt_db.measure.haloes import moments, retained, spheres
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.scene import Scene

PROPERTIES = (
    spheres.concentration,
    spheres.overdensity_masses,
    spheres.bullock_spin,
    spheres.relaxation,
    spheres.contamination,
    moments.axes,
    moments.core,
    moments.centre_offset,
    moments.virial_ratio,
    retained.retained_mass,
)


def halo_rows(scene: Scene) -> Columns:
    columns = {"track_id": scene.subhaloes["track_id"]}
    for function in PROPERTIES:
        columns.update(function(scene))
    return columns


HALO_PROPERTIES = Measurement(
    "halo_properties",
    halo_rows,
    fetch=retained.fetch_neighbours,
    repeat=retained.FORGOTTEN,
    needs_lists=False,
)
