"""Galacticus's merger-tree file, version 2."""

from xml.etree import ElementTree

import h5py
import numpy as np

from hbt_db.export import hdf5
from hbt_db.export.forests import Array, Forests
from hbt_db.export.trees import Trees
from hbt_db.model.constants import MPC_IN_CM, MSUN_IN_G

# The unit in SI, and its powers of h and of the scale factor.
_UNITS = {"mass": (MSUN_IN_G / 1e3, -1, 0), "length": (MPC_IN_CM / 1e2, -1, 1), "velocity": (1e3, 0, 0)}


def write(trees: Trees) -> None:
    _write_parameters(trees)
    for part, batches in trees.read():
        with hdf5.new_file(trees.job.draft, part.file) as file:
            _describe(trees, file)
            for forests in batches:
                index = {
                    "firstNode": forests.first_node + forests.starts,
                    "numberOfNodes": forests.sizes,
                    "forestIndex": trees.node_ids(forests, forests.starts),
                }
                hdf5.put(file.require_group("forestIndex"), index, forests.first_forest, part.forests)
                hdf5.put(file["forestHalos"], _fields(trees, forests), forests.first_node, part.nodes)


def _write_parameters(trees: Trees) -> None:
    run, folder = trees.run, trees.folder_for("Galacticus", " ")
    if not run.omega_baryon:
        trees.job.summary.notes.append("The run records no baryon density: OmegaBaryon is yours to set.")
    classes: dict[tuple[str, str], dict[str, object]] = {
        ("cosmologyParameters", "simple"): {
            "HubbleConstant": f"{100 * run.hubble_param:.15g}",
            "OmegaMatter": run.omega_m,
            "OmegaDarkEnergy": run.omega_lambda,
            "OmegaBaryon": run.omega_baryon,
        },
        ("mergerTreeConstructor", "read"): {
            "fileNames": " ".join(f"{folder}/trees.{part.file}.hdf5" for part in trees.parts),
            "outputTimeSnapTolerance": 0.001,  # redshifts do not convert to times exactly
            "scaleRadiiFailureIsFatal": "false",  # many small haloes fit no NFW profile
            "presetUnphysicalAngularMomenta": "true",
        },
        ("mergerTreeEvolver", "standard"): {"allTreesExistAtFinalTime": "false"},
        # These can hold the merger times, positions and spins that it takes from the trees.
        ("componentSatellite", "preset"): {},
        ("componentPosition", "cartesian"): {},
        ("componentSpin", "scalar"): {},
        ("mergerTreeImporter", "galacticus"): {},
    }
    root = ElementTree.Element("parameters")
    root.append(ElementTree.Comment(trees.title("The simulation's part of a Galacticus parameter file.")))
    for (name, choice), parameters in classes.items():
        element = ElementTree.SubElement(root, name, value=choice)
        for key, value in parameters.items():
            if value is not None:
                ElementTree.SubElement(element, key, value=str(value))
    ElementTree.indent(root)
    trees.write_lines("galacticus.xml", [ElementTree.tostring(root, encoding="unicode")])


def _describe(trees: Trees, file: h5py.File) -> None:
    run = trees.run
    file.attrs["formatVersion"] = np.int32(2)
    hdf5.describe(
        file,
        "cosmology",
        HubbleParam=run.hubble_param,
        OmegaMatter=run.omega_m,
        OmegaLambda=run.omega_lambda,
        OmegaBaryon=run.omega_baryon,
    )
    hdf5.describe(file, "simulation", boxSize=run.box_size)
    hdf5.describe(file, "groupFinder", code="hbt-db")
    hdf5.describe(file, "provenance", fileBuiltBy="hbt-db")
    for quantity, unit in _UNITS.items():
        names = (quantity + suffix for suffix in ("UnitsInSI", "HubbleExponent", "ScaleFactorExponent"))
        hdf5.describe(file, "units", **dict(zip(names, unit, strict=True)))
    hdf5.describe(
        file,
        "forestHalos",
        haloMassesIncludeSubhalos=int(bool(run.masses_include_subhaloes)),
        haloAngularMomentaIncludeSubhalos=int(bool(run.masses_include_subhaloes)),
        treesHaveSubhalos=1,
        forestsAreSelfContained=1,
        velocitiesIncludeHubbleFlow=0,
        positionsArePeriodic=1,
    )


def _fields(trees: Trees, forests: Forests) -> dict[str, Array]:
    # Galacticus multiplies angular momenta by the scale factor, as it does lengths.
    mass_over_scale = forests["m_bound"] / trees.run.scale_factors[forests["step"]]
    return trees.fit_all(
        {
            "nodeIndex": ("<i8", trees.node_ids(forests, forests.rows)),
            "descendantIndex": ("<i8", trees.node_ids(forests, forests.descendant)),
            "hostIndex": ("<i8", trees.node_ids(forests, forests.central)),
            "redshift": ("<f8", trees.run.redshifts[forests["step"]]),
            "nodeMass": ("<f8", forests["m_bound"]),
            "particleCount": ("<i8", forests["n_bound"]),
            "position": ("<f8", forests.vector("")),
            "velocity": ("<f8", forests.vector("v")),
            "angularMomentum": ("<f8", forests.vector("j") * mass_over_scale[:, None]),
            "halfMassRadius": ("<f8", forests["r_half"]),
            "velocityMaximum": ("<f8", forests["v_max"]),
            "velocityDispersion": ("<f8", forests["sigma_v"]),
            "trackIndex": ("<i8", forests["track_id"]),
            "isInterpolated": ("<i8", forests["filled"].astype(np.int8)),
        }
    )
