"""All that a snapshot file can say about its simulation. A reader fills in what its format states."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hbt_db.settings.units import Unit

NEGLIGIBLE_RADIATION = 2e-4  # a density parameter


class LabelRule(NamedTuple):
    """How to read the group label that each particle carries. A negative one means no group too."""

    no_group: int
    current: bool  # whether the labels were found for this very snapshot
    lowest: int = 1  # the label of the first group


@dataclass(slots=True)
class Facts:
    """In the file's own units, and None where it is silent. A setting of the same name overrides a fact."""

    format: str

    box_size: float | None = None
    periodic: bool | None = None  # by default, whether there is a box size
    oblong: str = ""  # what shows that the box is no cube
    lacks_box: bool = False  # it cannot say whether there is one, so it must not be taken as cosmological

    expanding: bool | None = None  # by default, whether the header's time is 1/(1 + z)
    redshift: float | None = None
    final_time: float | None = None  # at which the run was told to stop, like the header's own
    omega_m: float | None = None
    omega_lambda: float | None = None
    omega_baryon: float | None = None
    w0: float = -1.0
    wa: float = 0.0
    hubble_param: float | None = None  # the h in the units
    hubble_0: float | None = None  # H0, in velocity units per length unit
    hubble: float | None = None  # H(z) in km/s/Mpc, which then replaces the computed value
    age: float | None = None  # Gyr, likewise
    unmodelled: str = ""  # why the values above do not determine H(z)

    length_unit: Unit | None = None
    mass_unit: Unit | None = None
    velocity_unit: Unit | None = None
    energy_unit: float | None = None  # in (km/s)², if it is not the square of the velocity unit
    # The powers of a that make stored values physical. The defaults are GADGET's.
    length_exponent: float = 1.0
    velocity_exponent: float = 0.5
    energy_exponent: float = 0.0

    softening: tuple[float, ...] | None = None  # comoving, Plummer-equivalent: one, or one per type
    max_physical_softening: tuple[float, ...] | None = None
    softening_varies: bool = False  # whether `softening` holds for this snapshot only
    coarse_softening_ratio: float = 1.0  # of a zoom's coarse particles of type 1, over that of the fine ones

    gas_is_mesh: bool = False
    writes_groups: bool = False  # whether the code writes a catalogue with each snapshot
    labels: LabelRule | None = None  # if particles carry their group
    ids: str = "stored"  # what they are, which must not change between snapshots
    ids_may_repeat: bool = False  # whether gas, stars and black holes can share an ID
    seed: float | None = None  # of the initial conditions, to tell one run from another

    advice: list[str] = field(default_factory=list)  # for users of a file that lacks something
    doubts: list[str] = field(default_factory=list)  # to be warned of
    sources: dict[str, str] = field(default_factory=dict)  # by fact, as `hbt-db info RUN` shows them

    def note(self, source: str, **values: Any) -> None:
        """Sets the facts that are not None, and remembers where they came from."""
        for name, value in values.items():
            if value is not None:
                setattr(self, name, value)
                self.sources[name] = source
