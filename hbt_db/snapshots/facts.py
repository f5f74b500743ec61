"""All that a snapshot file can say about its simulation. A reader fills in what its format states."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from hbt_db.settings.units import Unit

Value = TypeVar("Value")
NEGLIGIBLE_RADIATION = 2e-4  # a density parameter


class Fact(NamedTuple, Generic[Value]):
    value: Value
    source: str  # where it came from, as `hbt-db info RUN` shows it


class LabelRule(NamedTuple):
    """How to read the group label that each particle carries. A negative one means no group too."""

    no_group: int
    current: bool  # whether the labels were found for this very snapshot
    lowest: int = 1  # the label of the first group


@dataclass(slots=True)
class Facts:
    """In the file's own units, and None where it is silent. A setting of the same name overrides a fact."""

    box_size: Fact[float] | None = None
    periodic: Fact[bool] | None = None  # by default, whether there is a box size
    oblong: Fact[bool] | None = None  # the box is no cube
    lacks_box: bool = False  # it cannot say whether there is one, so it must not be taken as cosmological

    expanding: Fact[bool] | None = None  # by default, whether the header's time is 1/(1 + z)
    redshift: Fact[float] | None = None
    final_time: Fact[float] | None = None  # at which the run was told to stop, like the header's own
    omega_m: Fact[float] | None = None
    omega_lambda: Fact[float] | None = None
    omega_baryon: Fact[float] | None = None
    w0: Fact[float] | None = None
    wa: Fact[float] | None = None
    hubble_param: Fact[float] | None = None  # the h in the units
    hubble_0: Fact[float] | None = None  # H0, in velocity units per length unit
    hubble: Fact[float] | None = None  # H(z) in km/s/Mpc, which then replaces the computed value
    age: Fact[float] | None = None  # Gyr, likewise
    unmodelled: Fact[str] | None = None  # why the values above do not determine H(z)

    length_unit: Fact[Unit] | None = None
    mass_unit: Fact[Unit] | None = None
    velocity_unit: Fact[Unit] | None = None
    energy_unit: float | None = None  # in (km/s)², if it is not the square of the velocity unit
    # By quantity: how the file contradicts itself.
    unit_conflicts: dict[str, str] = field(default_factory=dict)
    # The powers of a that make stored values physical. The defaults are GADGET's.
    length_exponent: float = 1.0
    velocity_exponent: float = 0.5
    energy_exponent: float = 0.0

    softening: Fact[tuple[float, ...]] | None = None  # comoving, Plummer-equivalent: one, or one per type
    max_physical_softening: Fact[tuple[float, ...]] | None = None
    softening_varies: bool = False  # whether `softening` holds for this snapshot only
    coarse_softening_ratio: float = 1.0  # of a zoom's coarse particles of type 1, over that of the fine ones

    gas_is_mesh: bool = False
    writes_groups: bool = False  # whether the code writes a catalogue with each snapshot
    labels: Fact[LabelRule] | None = None  # if particles carry their group
    ids: Fact[str] | None = None  # what they are, if that may differ between snapshots
    ids_may_repeat: bool = False  # whether gas, stars and black holes can share an ID
    seed: Fact[float] | None = None  # of the initial conditions, to tell one run from another
    advice: str = ""  # for users of a file that lacks something


def stated(fact: Fact[Value] | None, otherwise: Value) -> Value:
    return otherwise if fact is None else fact.value
