"""What every reader yields, in Msun/h, comoving Mpc/h, peculiar km/s and Gyr."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

from numpy.typing import ArrayLike

from hbt_db.errors import HbtError
from hbt_db.model import from_arrays
from hbt_db.model.constants import DARK_MATTER
from hbt_db.model.particles import Particles
from hbt_db.model.simulation import Epoch, Simulation


@dataclass(frozen=True)
class Snapshot:
    """One output of a simulation, or one slice of it."""

    simulation: Simulation
    epoch: Epoch
    particles: Particles
    origin: str  # the file to name in an error
    length_unit: float = 1.0  # the input's own, in Mpc/h: lengths among the settings are given in it

    @classmethod
    def from_arrays(
        cls,
        number: int,
        *,
        ids: ArrayLike,
        positions: ArrayLike,
        velocities: ArrayLike,
        masses: ArrayLike,
        softening: float | Sequence[float],
        groups: ArrayLike | None = None,
        types: ArrayLike = DARK_MATTER,
        thermal_energies: ArrayLike | None = None,
        box_size: float | None = None,
        scale_factor: float | None = None,
        time: float | None = None,
        omega_m: float | None = None,
        omega_lambda: float | None = None,
        omega_baryon: float | None = None,
        hubble_param: float | None = None,
        hubble: float | None = None,
        max_physical_softening: float | Sequence[float] | None = None,
        fields: Mapping[str, ArrayLike] | None = None,
        boundary_types: Sequence[int] | None = None,
        w0: float = -1.0,
        wa: float = 0.0,
        gas_is_mesh: bool = False,
    ) -> "Snapshot":
        """A checked copy of arrays in Msun/h, comoving Mpc/h, peculiar km/s and Gyr.

        A cosmological snapshot needs `scale_factor`, `omega_m` and `hubble_param`; it is flat unless
        `omega_lambda` says otherwise, and `hubble` (100 E(z)) and `time` replace the computed values.
        One without expansion needs `time`; there `hubble` only sets the critical density.
        `masses` and `types` may be single values, and Plummer-equivalent softenings one or one per type.
        Negative `groups` mean no group; without `groups` they are found by friends-of-friends.
        `thermal_energies`, in (km/s)², are used for gas alone. `w0` and `wa` describe dark energy.
        `box_size` makes the volume periodic. `fields` are further arrays with a row per particle, such as
        `sfr`. `boundary_types`, a zoom's low-resolution types, are recognised by their masses if not given;
        coarse particles of type 1 get the first free type of 2, 3 and 6. With `gas_is_mesh`, type 0 holds
        cells, which do not count towards the least size of a group or a subhalo.

        Quantities of Astropy, unyt and pynbody are converted. A length in plain Mpc or kpc is refused at
        a ≠ 1 unless its package knows whether it is comoving; one over h is taken as comoving.
        """
        arguments = SimpleNamespace(**locals())
        origin = f"snapshot {number} (in memory)"
        try:
            return cls(*from_arrays.checked(arguments, origin), origin)
        except (ValueError, TypeError, OverflowError) as error:
            raise HbtError(f"{origin}: {error}.\nCorrect the arguments of Snapshot.from_arrays.") from None
