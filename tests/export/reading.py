"""Each format read back from its specification, with every pointer checked on the way.

A reader gives a data frame in file order whose links are its own rows, and whose units are the catalogue's.
"""

import io
import re
from collections import defaultdict

import h5py
import numpy as np
import pandas as pd

POINTERS = ["descendant", "first", "next", "central", "next_in_group"]
RECORD = np.dtype(
    [
        ("pointers", "<i4", 5),
        ("length", "<i4"),
        ("masses", "<f4", 3),
        ("position", "<f4", 3),
        ("velocity", "<f4", 3),
        ("sigma_v", "<f4"),
        ("v_max", "<f4"),
        ("spin", "<f4", 3),
        ("most_bound_id", "<i8"),
        ("step", "<i4"),
        ("file", "<i4"),
        ("track_id", "<i4"),
        ("r_half", "<f4"),
    ]
)


def read(folder, format):
    nodes = READERS[format](folder)
    linked = nodes[nodes.descendant >= 0]
    assert (nodes.step.values[linked.descendant] == linked.step + 1).all()
    assert (nodes.forest.values[linked.descendant] == linked.forest).all()
    for same in ("step", "forest", "central"):
        assert (nodes[same].values[nodes.central] == nodes[same]).all()
    return nodes


def parts(folder, pattern="trees.{}.hdf5"):
    count = len(list(folder.glob(pattern.format("*"))))
    return [folder / pattern.format(number) for number in range(count)]


def vectors(position, velocity, spin):
    named = {"": position, "v": velocity, "j": spin}
    return {prefix + axis: values[:, i] for prefix, values in named.items() for i, axis in enumerate("xyz")}


def datasets(group):
    return {name: dataset[()] for name, dataset in group.items()}


def chain(start, following):
    rows = []
    while start >= 0:
        rows.append(start)
        assert len(rows) <= len(following), "a chain loops"
        start = following[start]
    return rows


def with_pointers(columns, pointers, sizes):
    """Check links that count from the start of each forest, and make them rows of the whole."""
    sizes = np.asarray(sizes)
    starts = np.cumsum(sizes) - sizes
    nodes = pd.DataFrame(columns).assign(forest=np.repeat(np.arange(len(sizes)), sizes))
    for name, links in zip(POINTERS, pointers, strict=True):
        assert links.dtype == "<i4" and (links >= -1).all() and (links < sizes[nodes.forest]).all()
        nodes[name] = np.where(links >= 0, links + starts[nodes.forest], -1)
    descendant, first, following, central, in_group = (nodes[name].tolist() for name in POINTERS)
    progenitors, members = defaultdict(list), defaultdict(list)
    for row in nodes.index:
        progenitors[descendant[row]].append(row)
        members[central[row]].append(row)
    for row in nodes.index:
        assert sorted(chain(first[row], following)) == progenitors[row]
        assert central[row] != row or sorted(chain(row, in_group)) == members[row]
    assert -1 not in members and all(following[root] == -1 for root in progenitors[-1])
    for start, latest in zip(starts, nodes.groupby("forest").step.max(), strict=True):
        assert (descendant[start], central[start], nodes.step[start]) == (-1, start, latest)
    return nodes.assign(filled=nodes.track_id < 0)


def lhalotree(folder):
    sizes, records = [], []
    for number, path in enumerate(parts(folder, "trees.{}")):
        content = path.read_bytes()
        forests, total = np.frombuffer(content, "<i4", 2)
        sizes += np.frombuffer(content, "<i4", forests, 8).tolist()
        records.append(np.frombuffer(content, RECORD, offset=8 + 4 * forests))
        assert RECORD.itemsize == 104 and len(records[-1]) == total and set(records[-1]["file"]) == {number}
    data = np.concatenate(records)
    columns = {name: data[name] for name in RECORD.names if data[name].ndim == 1}
    columns |= dict(zip(["m200m", "m200c", "m_vir"], data["masses"].T * 1e10, strict=True))
    columns |= vectors(data["position"], data["velocity"], data["spin"])
    return with_pointers(columns, data["pointers"].T, sizes)


def joined(pieces):
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def subfind_columns(data, length_unit):
    return {
        "step": data["SnapNum"],
        "length": data["SubhaloLen"],
        "m_bound": data["SubhaloMass"] * 1e10,
        "m200c": data["Group_M_Crit200"] * 1e10,
        "sigma_v": data["SubhaloVelDisp"],
        **vectors(data["SubhaloPos"] * length_unit, data["SubhaloVel"], data["SubhaloSpin"] * length_unit),
    }


def lhalotree_hdf5(folder):
    sizes, forests, paths = [], [], parts(folder)
    for path in paths:
        with h5py.File(path) as file:
            header = file["Header"]
            mine = [datasets(file[f"Tree{j}"]) for j in range(header.attrs["NtreesPerFile"])]
            assert header["TreeNHalos"][()].tolist() == [len(forest["SnapNum"]) for forest in mine]
            assert header["TreeNHalos"][()].sum() == header.attrs["NhalosPerFile"]
            assert header.attrs["NumberOfOutputFiles"] == len(paths) and len(file) == len(mine) + 1
            sizes += header["TreeNHalos"][()].tolist()
            by_step = header["TotNsubhalos"][()]
            forests += mine
    data = joined(forests)
    assert by_step.tolist() == np.bincount(data["SnapNum"], minlength=len(by_step)).tolist()
    columns = subfind_columns(data, 1e-3) | {
        "m200m": data["Group_M_Mean200"] * 1e10,
        "m_vir": data["Group_M_TopHat200"] * 1e10,
        "v_max": data["SubhaloVMax"],
        "track_id": data["SubhaloNumber"],
        "most_bound_id": data["SubhaloIDMostBound"],
        "file": data["FileNr"],
    }
    names = ["Descendant", "FirstProgenitor", "NextProgenitor", "FirstHaloInFOFGroup", "NextHaloInFOFGroup"]
    return with_pointers(columns, [data[name] for name in names], sizes)


def gadget4(folder):
    tables, halos, headers = [], [], []
    for number, path in enumerate(parts(folder)):
        with h5py.File(path) as file:
            headers.append(dict(file["Header"].attrs))
            tables.append(datasets(file["TreeTable"]))
            halos.append(datasets(file["TreeHalos"]))
            halos[-1]["file"] = np.full(headers[-1]["Nhalos_ThisFile"], number)
            assert len(tables[-1]["Length"]) == headers[-1]["Ntrees_ThisFile"]
    table, data = joined(tables), joined(halos)
    sizes, rows = table["Length"], np.arange(len(data["SnapNum"]))
    totals = {(header["Ntrees_Total"], header["Nhalos_Total"], header["NumFiles"]) for header in headers}
    assert totals == {(len(sizes), len(rows), len(headers))}
    assert (table["StartOffset"] == np.cumsum(sizes) - sizes).all()
    assert (table["TreeID"] == np.arange(len(sizes))).all()
    start = table["StartOffset"][data["TreeID"]]
    assert (data["TreeIndex"] == rows - start).all()
    main = data["TreeFirstProgenitor"]
    assert (data["TreeMainProgenitor"] == main).all() and (data["TreeProgenitor"] == main).all()
    claimed = np.full(len(rows), -1)
    claimed[(start + main)[main >= 0]] = data["TreeIndex"][main >= 0]
    assert (data["TreeFirstDescendant"] == claimed).all() and (data["TreeNextDescendant"] == -1).all()
    assert data["SubhaloIDMostbound"].dtype == "<u4" and data["SubhaloNr"].dtype == "<i4"
    columns = subfind_columns(data, 1) | {
        "v_max": data["SubhaloVmax"],
        "r_max": data["SubhaloVmaxRad"],
        "r_half": data["SubhaloHalfmassRad"],
        "track_id": data["SubhaloNr"],
        "most_bound_id": data["SubhaloIDMostbound"],
        "file": data["file"],
    }
    names = ["Descendant", "FirstProgenitor", "NextProgenitor", "FirstHaloInFOFgroup", "NextHaloInFOFgroup"]
    return with_pointers(columns, [data["Tree" + name] for name in names], sizes)


def rows_of(ids, wanted):
    rows = pd.Index(ids).get_indexer(wanted)  # refuses repeated IDs
    assert ((rows >= 0) | (np.asarray(wanted) == -1)).all()
    return rows


def first_progenitors(descendant, is_main):
    """Every node with progenitors must have exactly one that is marked."""
    marked = np.flatnonzero(is_main & (descendant >= 0))
    assert sorted(descendant[marked]) == sorted(set(descendant) - {-1})
    first = np.full(len(descendant), -1)
    first[descendant[marked]] = marked
    return first


def consistent_trees_rows(folder):
    locations = pd.read_csv(folder / "locations.dat", sep=" ", index_col="#TreeRootID")
    forests = pd.read_csv(folder / "forests.list", sep=" ", index_col="#TreeRootID").ForestID
    pieces = []
    for (number, name), trees in locations.groupby(["FileID", "Filename"]):
        text = (folder / name).read_text()
        first_line = text[: text.index("\n")]
        assert len(first_line) < 1240
        names = [word.removesuffix(f"({i})") for i, word in enumerate(first_line[1:].split(" "))]
        count = re.search(r"^(\d+) *\n", text, re.MULTILINE)
        titles = {int(found[1]): found.end() for found in re.finditer(r"^#tree (\d+)\n", text, re.MULTILINE)}
        assert titles == trees.Offset.to_dict() and int(count[1]) == len(titles)
        rows = pd.read_csv(io.StringIO(text[count.end() :]), sep=" ", comment="#", names=names)
        lengths = [tree.count("\n") - 1 for tree in text.split("#tree ")[1:]]
        assert (rows.Tree_root_ID == np.repeat(list(titles), lengths)).all()
        assert rows.index[rows.desc_id == -1].tolist() == (np.cumsum(lengths) - lengths).tolist()
        pieces.append(rows.assign(file=number))
    data = pd.concat(pieces, ignore_index=True)
    assert list(forests.index) == list(locations.index) == data.id[data.desc_id == -1].tolist()
    assert len({len(str(node)) for node in data.id}) == 1
    return data.assign(forest=forests[data.Tree_root_ID].values)


def consistent_trees(folder):
    data = consistent_trees_rows(folder)
    descendant, parent, top = (rows_of(data.id, data[name]) for name in ("desc_id", "pid", "upid"))
    linked, central = descendant >= 0, rows_of(data.id, data.FoF_central_ID)
    central = np.where(central >= 0, central, data.index)
    assert ((parent < 0) == (top < 0)).all() and (top[top][top >= 0] < 0).all()
    assert (data.desc_scale == np.where(linked, data.scale.values[descendant], 0)).all()
    assert (data.desc_pid == np.where(linked, data.pid.values[descendant], -1)).all()
    assert (data.num_prog == np.bincount(descendant[linked], minlength=len(data))).all()
    assert (np.diff(data.Breadth_first_ID) == 1).all() and (np.diff(data.scale)[linked[1:]] <= 0).all()
    first = first_progenitors(descendant, data["mmp?"].values == 1)
    number = data.Depth_first_ID.values
    following = rows_of(number, data.Next_coprogenitor_depthfirst_ID)

    def walk(row, expected):
        assert number[row] == expected
        progenitors = chain(first[row], following)
        assert len(progenitors) == data.num_prog[row] and all(descendant[progenitors] == row)
        for progenitor in progenitors:
            expected = walk(progenitor, expected + 1)
        assert data.Last_progenitor_depthfirst_ID[row] == expected
        assert data.Last_mainleaf_depthfirst_ID[row] == number[chain(row, first)[-1]]
        return expected

    for root in np.flatnonzero(~linked):
        walk(root, number[root])
    return data.rename(
        columns={"Snap_num": "step", "Orig_halo_ID": "track_id", "Mbound": "m_bound", "vmax": "v_max"}
    ).assign(
        descendant=descendant,
        central=central,
        parent=parent,
        first=first,
        filled=data.phantom == 1,
        sigma_v=data.vrms / np.sqrt(3),
        **{"j" + axis: data["J" + axis] / data.Mvir for axis in "xyz"},
    )


def galacticus(folder):
    pieces = []
    for number, path in enumerate(parts(folder)):
        with h5py.File(path) as file:
            index, halos = datasets(file["forestIndex"]), datasets(file["forestHalos"])
            units = dict(file["units"].attrs)
        sizes = index["numberOfNodes"]
        assert (index["firstNode"] == np.cumsum(sizes) - sizes).all()
        forest = np.repeat(index["forestIndex"], sizes)
        pieces.append(halos | {"forest": forest, "file": np.full(len(forest), number)})
    data = joined(pieces)
    redshifts = np.loadtxt(folder / "snapshot_numbers.txt", ndmin=2)[:, 3]
    to_physical = (1 + data["redshift"]) ** -float(units["lengthScaleFactorExponent"])
    spin = data["angularMomentum"] * (to_physical / data["nodeMass"])[:, None]
    assert (data["hostIndex"] >= 0).all()
    return pd.DataFrame(
        {
            **{name: data[name] for name in ("forest", "file")},
            **vectors(data["position"], data["velocity"], spin),
            "id": data["nodeIndex"],
            "descendant": rows_of(data["nodeIndex"], data["descendantIndex"]),
            "central": rows_of(data["nodeIndex"], data["hostIndex"]),
            "step": rows_of(redshifts, data["redshift"]),
            "track_id": data["trackIndex"],
            "filled": data["isInterpolated"] == 1,
            "m_bound": data["nodeMass"],
            "length": data["particleCount"],
            "r_half": data["halfMassRadius"],
            "v_max": data["velocityMaximum"],
            "sigma_v": data["velocityDispersion"],
        }
    )


def shark(folder):
    pieces, paths, all_ids = [], parts(folder), []
    for number, path in enumerate(paths):
        with h5py.File(path) as file:
            assert file["fileInfo"].attrs["numberOfFiles"] == len(paths)
            trees = datasets(file["haloTrees"])
        kept = trees["hostIndex"] < trees["hostIndex"].max()  # shark loses that host
        assert trees["trackIndex"][~kept].tolist() == [-1] and trees["nodeMass"][~kept] > 0
        pieces.append({name: values[kept] for name, values in trees.items()})
        pieces[-1]["file"] = np.full(kept.sum(), number)
        all_ids += trees["nodeIndex"].tolist()
    assert len(set(all_ids)) == len(all_ids)
    data = joined(pieces)
    descendant, host = rows_of(data["nodeIndex"], data["descendantIndex"]), data["hostIndex"]
    assert (data["descendantHost"] == np.where(descendant >= 0, host[descendant], -1)).all()
    assert (np.diff(data["snapshotNumber"][np.argsort(host)]) >= 0).all()
    centres = np.flatnonzero(data["isDHaloCentre"])
    central = centres[rows_of(host[centres], host)]
    assert (data["descendantHost"][central] == data["descendantHost"]).all()
    return pd.DataFrame(
        {
            **vectors(
                data["position"], data["velocity"], data["angularMomentum"] / data["nodeMass"][:, None]
            ),
            "id": data["nodeIndex"],
            "file": data["file"],
            "forest": data["file"],
            "descendant": descendant,
            "central": central,
            "first": first_progenitors(descendant, data["isMainProgenitor"] == 1),
            "step": data["snapshotNumber"],
            "track_id": data["trackIndex"],
            "filled": data["isInterpolated"] == 1,
            "m_bound": data["nodeMass"],
            "length": data["particleNumber"],
            "v_max": data["maximumCircularVelocity"],
        }
    )


READERS = {
    "lhalotree": lhalotree,
    "lhalotree-hdf5": lhalotree_hdf5,
    "gadget4": gadget4,
    "consistent-trees": consistent_trees,
    "galacticus": galacticus,
    "shark": shark,
}
