"""Saves the model run as each code would. A writer returns the settings that its files leave open."""

import struct
from dataclasses import dataclass
from functools import partial

import h5py
import numpy as np

from tests.snapshots.model import (
    BOX,
    DARK_MASS,
    MAX_SOFTENING,
    N_TYPES,
    OMEGA_BARYON,
    OMEGA_LAMBDA,
    OMEGA_M,
    SOFTENING,
    H,
)

MPC, MSUN = 3.085678e24, 1.989e33
COSMOLOGY = {"Omega0": OMEGA_M, "OmegaLambda": OMEGA_LAMBDA, "HubbleParam": H}


@dataclass(frozen=True)
class Style:
    parts: int = 1
    empty_parts: tuple = ()
    length: float = 1.0  # the unit, in Mpc
    floats: str = "f4"
    ids: str = "u4"
    mass_table: bool = True

    def split(self, count):
        """Row numbers for each part."""
        chunks = iter(np.array_split(np.arange(count), self.parts - len(self.empty_parts)))
        return [np.arange(0) if part in self.empty_parts else next(chunks) for part in range(self.parts)]

    def split_output(self, output):
        by_type = [np.flatnonzero(output.types == kind) for kind in range(N_TYPES)]
        shares = [[rows[share] for share in self.split(len(rows))] for rows in by_type]
        return [output.take(np.concatenate(of_part)) for of_part in zip(*shares, strict=True)]

    def path(self, folder, subfolder, name, part, suffix=""):
        path = folder / (f"{name}{suffix}" if self.parts == 1 else f"{subfolder}/{name}.{part}{suffix}")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def table(self):
        return np.array([0, DARK_MASS / 1e10 * self.mass_table, 0, 0, 0, 0])

    def units(self):
        return {
            "UnitLength_in_cm": MPC * self.length,
            "UnitMass_in_g": 1e10 * MSUN,
            "UnitVelocity_in_cm_per_s": 1e5,
        }

    def settings(self):
        return {
            "length_unit": f"{self.length} Mpc/h",
            "mass_unit": "1e10 Msun/h",
            "velocity_unit": "km/s",
            "softening": SOFTENING / self.length,
            "max_physical_softening": MAX_SOFTENING / self.length,
        }

    def gadget_fields(self, part):
        """Name, values, the rows that have it, and the unit in cgs with its powers of a and h."""
        everything, has_mass = part.types >= 0, self.table()[part.types] == 0
        return [
            (
                "Coordinates",
                (part.positions / self.length).astype(self.floats),
                everything,
                (MPC * self.length, 1, -1),
            ),
            ("Velocities", (part.velocities / part.a**0.5).astype(self.floats), everything, (1e5, 0.5, 0)),
            ("ParticleIDs", part.ids.astype(self.ids), everything, (0, 0, 0)),
            ("Masses", (part.masses / 1e10).astype(self.floats), has_mass, (1e10 * MSUN, 0, -1)),
            ("InternalEnergy", part.energies.astype(self.floats), part.types == 0, (1e10, 0, 0)),
        ]


def _attributes(file, group, values):
    file.require_group(group).attrs.update(values)


def _datasets(file, part, fields, scaling=()):
    for kind in np.unique(part.types):
        for name, values, present, unit in fields:
            if (rows := present & (part.types == kind)).any():
                dataset = file.create_dataset(f"PartType{kind}/{name}", data=values[rows])
                dataset.attrs.update(zip(scaling, map(float, unit), strict=False))


def _header(output, part, style):
    return {
        "NumPart_ThisFile": part.counts().astype("i4"),
        "NumPart_Total": output.counts().astype("u4"),
        "MassTable": style.table(),
        "NumFilesPerSnapshot": style.parts,
        "Time": output.a,
        "Redshift": 1 / output.a - 1,
        "BoxSize": BOX / style.length,
    }


def _softening_classes(word, style):
    return {f"Softening{word}OfPartType{kind}": 0 for kind in range(N_TYPES)} | {
        f"SofteningComoving{word}0": SOFTENING / style.length,
        f"SofteningMaxPhys{word}0": MAX_SOFTENING / style.length,
    }


def _hdf5_snapshots(folder, outputs, style, base, header, groups, scaling=()):
    for output in outputs:
        for index, part in enumerate(style.split_output(output)):
            number = f"{output.number:03}"
            with h5py.File(
                style.path(folder, f"snapdir_{number}", f"{base}_{number}", index, ".hdf5"), "w"
            ) as file:
                for group, values in {"Header": _header(output, part, style) | header, **groups}.items():
                    _attributes(file, group, values)
                _datasets(file, part, style.gadget_fields(part), scaling)


def _hdf5_catalogues(folder, outputs, style, base, list_members=False):
    for output in outputs:
        number, members = f"{output.number:03}", output.member_ids().astype(style.ids)
        shares = zip(style.split(len(output.centres)), style.split(len(members)), strict=True)
        for index, (rows, member_rows) in enumerate(shares):
            with h5py.File(
                style.path(folder, f"groups_{number}", f"{base}_{number}", index, ".hdf5"), "w"
            ) as file:
                counts = {"Ngroups_ThisFile": len(rows), "Ngroups_Total": len(output.centres)}
                _attributes(file, "Header", counts | {"NumFiles": style.parts, "Time": output.a})
                if len(rows):
                    file["Group/GroupLenType"] = output.lengths()[rows]
                    file["Group/GroupPos"] = (output.centres[rows] / style.length).astype(style.floats)
                if list_members and len(member_rows):
                    file["IDs/ID"] = members[member_rows]


SCALING = ("to_cgs", "a_scaling", "h_scaling")


def gadget4(folder, outputs, style):
    parameters = COSMOLOGY | style.units() | _softening_classes("Class", style)
    parameters |= {"ComovingIntegrationOn": 1, "OmegaBaryon": OMEGA_BARYON, "Hubble": 100 * style.length}
    groups = {"Parameters": parameters, "Config": {"PERIODIC": b"", "SELFGRAVITY": b""}}
    _hdf5_snapshots(folder, outputs, style, "snapshot", {}, groups, SCALING)
    _hdf5_catalogues(folder, outputs, style, "fof_tab")
    return {}


def arepo(folder, outputs, style, list_members=False):
    parameters = _softening_classes("Type", style) | {"ComovingIntegrationOn": 1, "PeriodicBoundariesOn": 1}
    header = COSMOLOGY | style.units() | {"NumPart_Total_HighWord": np.zeros(6, "u4")}
    stored = [output.shuffled() for output in outputs] if list_members else outputs
    _hdf5_snapshots(folder, stored, style, "snap", header, {"Parameters": parameters}, SCALING)
    _hdf5_catalogues(folder, outputs, style, "fof_subhalo_tab", list_members)
    return {}


def gadget2_hdf5(folder, outputs, style):
    _hdf5_snapshots(folder, [output.shuffled() for output in outputs], style, "snap", COSMOLOGY, {})
    _group_lists(folder, outputs, style, "<", "subhalo")
    return style.settings()


def eagle(folder, outputs, style):
    names = {"Velocities": "Velocity", "Masses": "Mass"}
    softenings = {
        f"Softening{kind}{cap}": size / style.length
        for kind in ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")
        for cap, size in (("", SOFTENING), ("MaxPhys", MAX_SOFTENING))
    }
    for output in outputs:
        tag = f"{output.number:03}_z" + f"{1 / output.a - 1:07.3f}".replace(".", "p")
        (folder / f"snapshot_{tag}").mkdir(parents=True)
        for index, part in enumerate(style.split_output(output.shuffled())):
            # Particles that are only near a group carry minus its number.
            labels = np.where(part.groups >= 0, part.groups + 1, np.where(part.ids % 2, 2**30, -1)).astype(
                "i4"
            )
            fields = [(names.get(name, name), *rest) for name, *rest in style.gadget_fields(part)]
            with h5py.File(folder / f"snapshot_{tag}/snap_{tag}.{index}.hdf5", "w") as file:
                _attributes(file, "Header", _header(output, part, style) | COSMOLOGY)
                _attributes(file, "RuntimePars", softenings)
                _attributes(file, "Units", style.units())
                scaling = ("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent")
                _datasets(file, part, [*fields, ("GroupNumber", labels, part.types >= 0, (1, 0, 0))], scaling)
    return {}


def _swift_metadata(file, output, part, style):
    def units(length):
        names = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")
        return dict(
            zip(names, ([3.08567758e24 * length], [1.98841e43], [3.08567758e19 * length]), strict=True)
        )

    # The flat ΛCDM age, in Mpc / (km/s).
    age = 2 / (3 * 100 * H * OMEGA_LAMBDA**0.5) * np.arcsinh((OMEGA_LAMBDA / OMEGA_M * output.a**3) ** 0.5)
    header = {name: np.atleast_1d(value) for name, value in _header(output, part, style).items()}
    header |= {"Code": np.bytes_("SWIFT"), "OutputType": "FullVolume", "MassTable": np.zeros(6)}
    header |= {
        "BoxSize": [BOX / H / style.length] * 3,
        "Scale-factor": [output.a],
        "Time": [age / style.length],
    }
    cosmology = {"Cosmological run": 1, "h": H, "Omega_m": OMEGA_M, "Omega_lambda": OMEGA_LAMBDA, "w_0": -1.0}
    cosmology["H [internal units]"] = 100 * H * (OMEGA_M / output.a**3 + OMEGA_LAMBDA) ** 0.5
    parameters = {
        "InitialConditions:periodic": 1,
        "Snapshots:invoke_fof": 1,
        "FOF:group_id_default": 2**31 - 1,
    }
    for kind in ("DM", "baryon"):
        parameters[f"Gravity:comoving_{kind}_softening"] = SOFTENING / H
        parameters[f"Gravity:max_physical_{kind}_softening"] = MAX_SOFTENING / H
    _attributes(file, "Header", header)
    _attributes(file, "Units", units(style.length))
    _attributes(file, "InternalCodeUnits", units(1))
    _attributes(file, "Cosmology", {name: [value] for name, value in cosmology.items()})
    _attributes(file, "Parameters", {name: np.bytes_(str(value)) for name, value in parameters.items()})


def swift(folder, outputs, style):
    for output in outputs:
        name, paths = f"run_{output.number:04}", []
        for index, part in enumerate(style.split_output(output.shuffled())):
            everything = part.types >= 0
            fields = [
                ("Coordinates", part.positions / H / style.length, everything, (1,)),
                ("Velocities", part.velocities.astype(style.floats), everything, (0,)),
                ("ParticleIDs", part.ids, everything, (0,)),
                ("Masses", (part.masses / H / 1e10).astype(style.floats), everything, (0,)),
                (
                    "InternalEnergies",
                    (part.energies * part.a**2).astype(style.floats),
                    part.types == 0,
                    (-2,),
                ),
                ("FOFGroupIDs", np.where(part.groups >= 0, part.groups + 1, 2**31 - 1), everything, (0,)),
            ]
            paths.append(style.path(folder, name, name, index, ".hdf5"))
            with h5py.File(paths[-1], "w") as file:
                _swift_metadata(file, output, part, style)
                _datasets(file, part, fields, ("a-scale exponent",))
        if style.parts > 1:
            _swift_virtual_file(folder / name / f"{name}.hdf5", paths, output, style)
    return {}


def _swift_virtual_file(path, part_paths, output, style):
    sources = {}
    for part_path in part_paths:
        with h5py.File(part_path) as part:
            for dataset in (d for name in part if name.startswith("PartType") for d in part[name].values()):
                source = h5py.VirtualSource(part_path.name, dataset.name, dataset.shape, dataset.dtype)
                sources.setdefault(dataset.name, []).append(source)
    with h5py.File(path, "w") as file:
        _swift_metadata(file, output, output, style)
        _attributes(file, "Header", {"Virtual": [1], "NumFilesPerSnapshot": [1]})
        for name, pieces in sources.items():
            ends = np.cumsum([piece.shape[0] for piece in pieces])
            layout = h5py.VirtualLayout((ends[-1], *pieces[0].shape[1:]), pieces[0].dtype)
            for piece, end in zip(pieces, ends, strict=True):
                layout[end - piece.shape[0] : end] = piece
            file.create_virtual_dataset(name, layout)


def _pack(values, order):
    return values.astype(values.dtype.newbyteorder(order)).tobytes()


def write_records(path, blocks, order, labelled):
    with path.open("wb") as file:
        for label, payload in blocks:
            marker = struct.pack(f"{order}I", len(payload))
            if payload and labelled:
                file.write(struct.pack(f"{order}I4sII", 8, label.ljust(4).encode(), len(payload) + 8, 8))
            if payload:
                file.write(marker + payload + marker)


def _classic_header(output, part, style, order):
    layout = f"{order}6i6d2d2i6I2i4d2i6I64x"
    times, box = (output.a, 1 / output.a - 1), BOX / style.length
    junk_high_words = (0, 0, 0, 228, 0, 0)
    values = (*part.counts(), *style.table(), *times, 0, 0, *output.counts(), 0, style.parts, box)
    return struct.pack(layout, *values, *COSMOLOGY.values(), 0, 0, *junk_high_words)


def _gadget4_header(output, part, style, order):
    times = (output.a, 1 / output.a - 1, BOX / style.length)
    return struct.pack(
        f"{order}12q9di20x", *part.counts(), *output.counts(), *style.table(), *times, style.parts
    )


def _binary_snapshots(folder, outputs, style, order, labelled, header):
    for output in outputs:
        for index, part in enumerate(style.split_output(output)):
            arrays = (_pack(values[rows], order) for _, values, rows, _ in style.gadget_fields(part))
            blocks = zip(("POS", "VEL", "ID", "MASS", "U"), arrays, strict=True)
            path = style.path(folder, f"snapdir_{output.number:03}", f"snapshot_{output.number:03}", index)
            write_records(path, [("HEAD", header(output, part, style, order)), *blocks], order, labelled)


def _group_lists(folder, outputs, style, order, kind):
    """GADGET-3's "group" or "subhalo" files, or L-GADGET-2's ("millennium")."""
    for output in outputs:
        sizes, members = output.lengths().sum(axis=1, dtype="i4"), output.member_ids().astype(style.ids)
        offsets, number = (sizes.cumsum() - sizes).astype("u4"), f"{output.number:03}"
        shares = zip(style.split(len(sizes)), style.split(len(members)), strict=True)
        for index, (rows, member_rows) in enumerate(shares):
            ids = members[member_rows]
            if kind == "millennium":
                table_head = ids_head = struct.pack(
                    f"{order}4i", len(rows), len(ids), len(sizes), style.parts
                )
                ids = ids.astype("u8") | np.uint64(77 << 34 if output.ids.max() < 2**34 else 0)
            else:
                head = struct.pack(
                    f"{order}iiiqi", len(rows), len(sizes), len(ids), len(members), style.parts
                )
                table_head = head + bytes(8 * (kind == "subhalo"))
                ids_head = head + struct.pack(f"{order}i", member_rows[0] if len(ids) else 0)
            table = (
                table_head + _pack(sizes[rows], order) + _pack(offsets[rows], order) + bytes(76 * len(rows))
            )
            base = "subhalo" if kind == "subhalo" else "group"
            style.path(folder, f"groups_{number}", f"{base}_tab_{number}", index).write_bytes(table)
            style.path(folder, f"groups_{number}", f"{base}_ids_{number}", index).write_bytes(
                ids_head + _pack(ids, order)
            )


def classic_binary(folder, outputs, style, order, labelled, groups="group"):
    _binary_snapshots(
        folder, [output.shuffled() for output in outputs], style, order, labelled, _classic_header
    )
    _group_lists(folder, outputs, style, order, groups)
    return style.settings()


def gadget4_binary(folder, outputs, style, order, labelled):
    _binary_snapshots(folder, outputs, style, order, labelled, _gadget4_header)
    for output in outputs:
        for index, rows in enumerate(style.split(len(output.centres))):
            counts = (len(rows), 0, 0, len(output.centres), 0, 0, style.parts)
            header = struct.pack(f"{order}6qi4x3d", *counts, output.a, 1 / output.a - 1, BOX / style.length)
            lengths, centres = (
                output.lengths()[rows],
                (output.centres[rows] / style.length).astype(style.floats),
            )
            arrays = (lengths.sum(axis=1, dtype="i4"), centres[:, 0] * 0, centres, centres * 0, lengths)
            blocks = zip(
                ("FLEN", "FMAS", "FPOS", "FVEL", "FLTY"), (_pack(a, order) for a in arrays), strict=True
            )
            path = style.path(folder, f"groups_{output.number:03}", f"fof_tab_{output.number:03}", index)
            write_records(path, [("HEAD", header), *blocks], order, labelled)
    return style.settings() | {"omega_m": OMEGA_M, "omega_lambda": OMEGA_LAMBDA, "hubble_param": H}


WRITERS = {
    "gadget4": gadget4,
    "arepo": arepo,
    "arepo-stored-ids": partial(arepo, list_members=True),
    "gadget2-hdf5": gadget2_hdf5,
    "eagle": eagle,
    "swift": swift,
    "format1-little": partial(classic_binary, order="<", labelled=False),
    "format1-big-millennium": partial(classic_binary, order=">", labelled=False, groups="millennium"),
    "format2-little": partial(classic_binary, order="<", labelled=True, groups="subhalo"),
    "format2-big": partial(classic_binary, order=">", labelled=True),
    "gadget4-format1-big": partial(gadget4_binary, order=">", labelled=False),
    "gadget4-format2-little": partial(gadget4_binary, order="<", labelled=True),
}
BINARY = [name for name in WRITERS if "format" in name]
