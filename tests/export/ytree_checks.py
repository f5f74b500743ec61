"""ytree, a reader we did not write, against the database."""

import numpy as np
import pandas as pd
import ytree

from tests.export.truth import KEY

# The file to load, and ytree's mass fields beside the database's.
YTREE = {
    "lhalotree": ("trees.0", {"mass": "m200c", "M_Mean200": "m200m", "M_TopHat": "m_vir"}),
    "lhalotree-hdf5": ("trees.0.hdf5", {"Group_M_Crit200": "m200c"}),
    "gadget4": ("trees.0.hdf5", {"mass": "m_bound", "group_mass": "m200c"}),
    "consistent-trees": ("locations.dat", {"mass": "virial", "Mbound": "m_bound"}),
}


def assert_ytree_agrees(truth, folder, format, name=None):
    first_file, masses = YTREE[format]
    given = {"hubble_constant": 0.7} if format == "lhalotree-hdf5" else {}  # it looks for none in the file
    arbor = ytree.load(str(folder / (name or first_file)), **given)
    assert arbor.hubble_constant == 0.7
    # By default ytree follows the heaviest progenitor; the main one is stored first.
    arbor.set_selector("min_field_value", "uid")
    whence = pd.read_parquet(folder / "nodes.parquet")
    by_id = whence.set_index("id")[KEY]
    forests = dict(iter(whence.groupby(["file", "forest"])))
    units = dict.fromkeys(masses, "Msun/h") | {f"position_{axis}": "Mpc/h" for axis in "xyz"}

    pieces = []
    for number, tree in enumerate(arbor):
        uids = np.asarray(tree["forest", "uid"])
        if format == "consistent-trees":
            keys = by_id.loc[uids]
        elif format == "lhalotree-hdf5":  # ytree takes these files in any order
            keys = forests[int(tree["FileNr"]), tree._si][KEY]
        else:
            keys = list(forests.values())[number][KEY]
        keys = pd.MultiIndex.from_frame(keys)
        values = {field: tree["forest", field].to(unit).d for field, unit in units.items()}
        pieces.append(pd.DataFrame(values, index=keys))
        key_of = dict(zip(uids.tolist(), keys, strict=True))
        for root in tree.get_root_nodes():
            branch = [key_of[int(node["uid"])] for node in root["prog"]]
            assert branch == truth.main_branch(branch[0])
            assert branch[0] not in truth.descendant

    found, expected = pd.concat(pieces), truth.subhaloes
    assert sorted(found.index) == sorted(truth.central)
    found, central = found.loc[expected.index], expected["rank"] == 0
    expected = expected.assign(
        virial=expected.m_vir.where(central).fillna(expected.m_bound),
        **{
            name: expected[name].fillna(expected.m_bound).where(central, 0)
            for name in ("m200c", "m200m", "m_vir")
        },
    )
    for field, column in (masses | {f"position_{axis}": axis for axis in "xyz"}).items():
        np.testing.assert_allclose(found[field], expected[column], rtol=2e-6, atol=1e-7, err_msg=field)
