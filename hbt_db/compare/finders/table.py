"""Any table of haloes: a data frame, or a CSV or Parquet file, with a mapping of its columns."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.finders.text import only, stage_table
from hbt_db.errors import HbtError
from hbt_db.model.quantities import unit_of
from hbt_db.settings.units import EXAMPLES, parse_unit
from hbt_db.settings.words import did_you_mean
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier

# What can be mapped, and the quantity that each is.
_QUANTITIES = {
    **dict.fromkeys(["source_id", "descendant_id", "parent_id", "central_id", "host_id"], "integer"),
    **dict.fromkeys(["snapshot", "is_main", "rank", "n_bound", "n_particles", "most_bound_id"], "integer"),
    **dict.fromkeys(["scale_factor", "redshift", "spin", "b_to_a", "c_to_a"], "number"),
    **dict.fromkeys(["m_bound", "m_fof", "m200c", "m200m", "m_vir"], "mass"),
    **dict.fromkeys(["x", "y", "z", "r_max", "r_half", "r200c", "r200m", "r_vir"], "length"),
    **dict.fromkeys(["vx", "vy", "vz", "v_max", "sigma_v"], "velocity"),
    **dict.fromkeys(["jx", "jy", "jz"], "length km/s"),
}
_NEEDED = ("source_id", "descendant_id", "m_bound", "x", "y", "z", "vx", "vy", "vz")
_WITH_UNIT = re.compile(r"(.*?)\s*\[(.*)\]")
# As astropy, unyt and papers write them.
_SPELLINGS = {"solMass": "Msun", "littleh": "h", "pccm": "pc", "pkpc": "kpc", "pMpc": "Mpc"}
_LIGHTEST_IN_MSUN = 1e7  # a heaviest halo below this is in some other unit


class TableFinder(Finder):
    @staticmethod
    def recognises(path: Path) -> bool:
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        return suffix in (".csv", ".tsv", ".txt", ".dat", ".parquet")

    def read(self) -> None:
        mapping = self._mapping()
        carried = self._read_rows(mapping)
        if "rowid" in map(str.lower, self.connection.table("their_rows").columns):  # it would hide DuckDB's
            self.connection.execute("ALTER TABLE their_rows RENAME rowid TO finder_rowid")
        spoken_for = {spelling.lower() for spellings, _ in mapping.values() for spelling in spellings}
        for ours in _QUANTITIES:
            spellings, unit = mapping.get(ours, ([] if ours in spoken_for else [ours], None))
            if found := [self.theirs[name] for name in map(str.lower, spellings) if name in self.theirs]:
                self._require_numbers(ours, found[0])
                self._take(ours, found[0], unit or carried.get(found[0]))
            elif ours in mapping or ours in _NEEDED:
                raise self.refusal(
                    f"has no column {[ours, *spellings][-1]}, only {', '.join(self.theirs.values())}",
                    f"Say which is {ours} with --column {ours}=NAME (columns= in Python)",
                )
        if redshift := self.ours.pop("redshift", None):
            self.ours.setdefault("scale_factor", f"1 / (1 + {redshift})")
        if not {"scale_factor", "snapshot"} & set(self.ours):
            remedy = "Name one, as with --column redshift=NAME (columns= in Python)"
            raise self.refusal("has no column scale_factor, redshift or snapshot", remedy)
        if "host_id" in self.ours and not {"parent_id", "central_id"} & set(self.ours):
            self._require_groups(self.ours["host_id"], self.ours["source_id"])

    def _mapping(self) -> dict[str, tuple[list[str], str | None]]:
        """For each of our names: what the column may be called, and its unit."""
        mapping = {}
        for key, given in self.request.columns.items():
            if (ours := str(key).lower()) not in _QUANTITIES:
                nearest = did_you_mean(key, _QUANTITIES, {"id": "source_id", "mass": "m_bound"})
                raise HbtError(
                    f"{key!r} is not a column that can be mapped.{nearest}\n"
                    f"Write OURS=THEIRS, where OURS is one of {', '.join(_QUANTITIES)}."
                )
            text = f"{given[0]} [{given[-1]}]" if isinstance(given, tuple | list) else str(given).strip()
            parts = _WITH_UNIT.fullmatch(text)  # a header may hold its unit too
            mapping[ours] = ([text, parts[1]], parts[2]) if parts else ([text], None)
        return mapping

    def _read_rows(self, mapping: Mapping[str, Any]) -> dict[str, str]:
        """Return the units that the columns of a table in memory carry."""
        connection, frame = self.connection, self.request.frame
        if isinstance(frame, np.ndarray):
            frame = {name: frame[name] for name in frame.dtype.names or ()}
        elif isinstance(frame, pd.DataFrame) and any(frame.index.names):
            frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
        try:
            if isinstance(frame, Mapping) or hasattr(frame, "colnames"):
                arrays = dict(frame)
                plain = {key: np.ma.array(np.asarray(a), mask=np.ma.getmask(a)) for key, a in arrays.items()}
                self.append("their_rows", plain)
                return {name: str(unit_of(values) or "") for name, values in arrays.items()}
            if frame is not None:
                connection.register("frame", frame).execute("CREATE TEMP TABLE their_rows AS FROM frame")
            elif self.path.suffix.lower() == ".parquet":
                connection.execute("CREATE TEMP TABLE their_rows AS FROM read_parquet(?)", [only(self.path)])
            else:
                names_of_ids = mapping["source_id"][0] if "source_id" in mapping else ["source_id"]
                stage_table(connection, self.path, names_of_ids, self.request.scratch)
        except (duckdb.ProgrammingError, duckdb.NotSupportedError, duckdb.IOException, ValueError) as error:
            remedy = "Give a data frame, a dict of arrays, or a whole CSV or Parquet file"
            raise self.refusal(f"cannot be read as a table ({str(error).splitlines()[0]})", remedy) from None
        return {}

    def _require_numbers(self, ours: str, theirs: str) -> None:
        if (twin := self.theirs.get(f"{theirs.lower()}_1", theirs)[: len(theirs)]) != theirs:  # so renamed
            raise self.refusal(f"has both {theirs} and {twin}, and letter case does not count", "Rename one")
        name, number = identifier(theirs), f"TRY_CAST({identifier(theirs)} AS DOUBLE)"
        is_bad, wanted = f"{name} NOT NULL AND {number} IS NULL", "a plain number"
        if _QUANTITIES[ours] == "integer":
            # A column with gaps is often stored as floats, which round large IDs.
            [kind] = self.connection.sql(f"SELECT {name} FROM their_rows").types
            bits = {"FLOAT": 24, "DOUBLE": 53}.get(str(kind), 64 if ours == "most_bound_id" else 63)
            is_bad += f" OR NOT isnan({number}) AND ({number} % 1 <> 0 OR abs({number}) >= {2**bits})"
            wanted = "an integer that is stored exactly"
        first_bad = f"SELECT rowid + 1, {name} FROM their_rows WHERE {is_bad} ORDER BY 1 LIMIT 1"
        for row, value in self.connection.execute(first_bad).fetchall():
            raise self.refusal(f"row {row:,}: its {theirs} is {value!r}", f"Give {wanted}")

    def _take(self, ours: str, theirs: str, unit: str | None) -> None:
        quantity = _QUANTITIES[ours]
        if quantity == "integer":
            self.take(None, keep=ours.endswith("_id") and ours != "source_id", **{ours: theirs})
            self.ours[ours] = f"TRY_CAST({self.ours[ours]} AS HUGEINT)"  # NaN is NULL
            return
        self.take(
            self._size(theirs, quantity, unit) if unit and quantity != "number" else 1, **{ours: theirs}
        )
        if quantity == "length" and re.search(r"physical|\bp[kM]pc", unit or ""):
            self.physical.add(ours)
        if quantity == "mass" and not unit:
            [heaviest] = column(self.connection, f"SELECT max({self.ours[ours]}) FROM their_rows")
            if 0 < (heaviest or 0) < _LIGHTEST_IN_MSUN:
                raise self.refusal(
                    f"its largest {theirs} is {heaviest:g}, which can hardly be in Msun/h",
                    f"State the unit, as with --column {shlex.quote(f'{ours}={theirs} [1e10 Msun/h]')}",
                )

    def _size(self, theirs: str, quantity: str, unit: str) -> float:
        """Of the unit, in ours."""
        base, _, times = quantity.partition(" ")
        text = re.sub("|".join(_SPELLINGS), lambda word: _SPELLINGS[word[0]], unit)
        text = re.sub("comoving|physical| ", "", text)
        about = f"the unit of {theirs}, {unit!r},"
        try:
            size, per_h = parse_unit(base, text.removesuffix(times).rstrip("*") * text.endswith(times))
        except HbtError:
            remedy = f"Write it like {EXAMPLES[base]}{times and f', followed by {times}'}"
            raise self.refusal(f"{about} is not a known unit of {base}", remedy) from None
        if per_h or base == "velocity":
            return size
        if quantity == "length" and not re.search(r"physical|comoving|pccm|\b[cp][kM]pc", unit):
            remedy = f"Write 'comoving {unit}' or 'physical {unit}' in its mapping"
            raise self.refusal(f"{about} does not say whether it is comoving", remedy)
        if "hubble_param" not in self.request.given:
            raise self.refusal(f"{about} needs h", "Give it with --set hubble_param=VALUE")
        return size * float(self.request.given["hubble_param"])

    def _require_groups(self, host: str, halo: str) -> None:
        """Some finders call the halo that holds a subhalo its host, and give a central none."""
        names_haloes = f"""SELECT bool_and({host} IN (SELECT {halo} FROM their_rows))
                                  AND count(*) < (SELECT count(*) FROM their_rows) / 2
                           FROM their_rows WHERE {host} >= 0"""
        if any(column(self.connection, names_haloes)):
            cause = (
                "its host_id holds IDs of haloes, and most rows have none, but host_id is a group's number"
            )
            raise self.refusal(cause, "Map that column to parent_id instead")
