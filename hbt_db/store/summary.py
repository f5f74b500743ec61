"""What a catalogue holds, in brief."""

import json
import shlex
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from hbt_db.settings import Settings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.connection import PathLike, reading, stored_format
from hbt_db.store.coverage import DEFINITIONS, covered, missing_index_message
from hbt_db.store.fetching import column, records
from hbt_db.store.index import index_is_current
from hbt_db.store.migration import FORMAT_VERSION
from hbt_db.store.particle_folder import count_lists
from hbt_db.store.schema.relations import public_relations
from hbt_db.store.text import identifier
from hbt_db.version import __version__

_COMMANDS_SHOWN = 8
_FINDERS = "SELECT finder, list(snapshot ORDER BY snapshot) FROM external_snapshots GROUP BY 1 ORDER BY 1"
# How many bind a zoom's boundary particles; NULL if that is not known.
_CONTAMINATED = """SELECT count_if(m_boundary > 0) AS subhaloes, count(*) AS out_of
                   FROM _boundary_masses('hbt-db') WHERE snapshot = (SELECT max(snapshot) FROM snapshots)"""


def summarise(path: PathLike) -> dict[str, Any]:
    version = stored_format(path)
    with reading(path) as connection:
        tables = [name for name, relation in public_relations(connection).items() if relation.is_table]
        rows = {name: connection.sql(f"FROM catalogue.{identifier(name)}").shape[0] for name in tables}
        rows["bound_particles"] += count_lists(connection)
        commands = records(connection, "FROM commands ORDER BY command_id")
        for command in commands:
            command |= {key: json.loads(command[key] or "{}") for key in ("settings", "inputs", "timings")}
        # An interrupted trace lists snapshots that a later one did.
        traces = [command for command in commands if command["command"] == "trace"]
        versions = {n: trace["version"] for trace in traces for n in trace["inputs"].get("snapshots", ())}
        snapshots = records(connection, "FROM snapshots ORDER BY snapshot")
        older = {number for number, release in versions.items() if release != __version__}
        return {
            "format_version": version,
            "bytes": Path(path).expanduser().stat().st_size,
            "simulation": next(iter(records(connection, "FROM simulation")), None),
            "snapshots": snapshots,
            "indexed": index_is_current(connection),
            "finders": dict(connection.execute(_FINDERS).fetchall()),
            "measured": {name: done for name in DEFINITIONS if (done := covered(connection, name))},
            "rows": dict(sorted((rows | {"tree_nodes": rows["subhaloes"]}).items())),
            "commands": commands,
            "warnings": column(connection, "SELECT message FROM warnings ORDER BY snapshot"),
            "contaminated": records(connection, _CONTAMINATED)[0],
            "traced_by_older_version": [row["snapshot"] for row in snapshots if row["snapshot"] in older],
        }


def describe(path: PathLike, summary: dict[str, Any]) -> str:
    lines = [
        f"{path}: hbt-db catalogue, format {summary['format_version']}, {summary['bytes'] / 1e6:,.1f} MB"
    ]
    lines += [f"  {name:<11}{value}" for name, value in facts(summary)]
    lines += ["", "Rows", *(f"  {name:<20}{n:>14,}" for name, n in summary["rows"].items() if n)]
    lines += ["", "Commands"]
    for command in summary["commands"][-_COMMANDS_SHOWN:]:
        started, finished = command["started"], command["finished"]
        seconds = finished and command["timings"].get("total", (finished - started).total_seconds())
        lines.append(
            f"  {command['command_id']:>3}  {command['command']:<8} {started:%Y-%m-%d %H:%M} UTC  "
            f"version {command['version']}  {f'{seconds:.1f} s' if finished else 'interrupted'}"
        )
    if summary["format_version"] < FORMAT_VERSION:
        lines += ["", f"Its format is an older one. To upgrade it: hbt-db migrate {shlex.quote(str(path))}"]
    if not summary["indexed"]:
        lines += ["", missing_index_message(path)]
    return "\n".join(lines)


def facts(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a line of text for each main fact."""
    if not (summary["simulation"] and summary["snapshots"]):
        yield "snapshots", "none yet"
        return
    yield from _run_facts(summary["simulation"], summary["snapshots"])
    for trace in [command for command in summary["commands"] if command["command"] == "trace"][-1:]:
        defaults = json.loads(json.dumps(Settings().as_dict()))
        changed = [f"{k}={_as_typed(v)}" for k, v in trace["settings"].items() if v != defaults.get(k)]
        yield "run", trace["inputs"].get("run") or "arrays in memory"
        yield "settings", shlex.join(changed) or "the defaults"
    for message in summary["warnings"]:
        yield "warning", message
    count, total = summary["contaminated"].values()
    if count:
        yield "boundary", f"{count:,} of {total:,} subhaloes in the last snapshot are contaminated"
    if older := summary["traced_by_older_version"]:
        yield "older", f"snapshots {describe_numbers(older)} were traced by an older version"
    for finder, numbers in summary["finders"].items():
        yield "imported", f"{finder}: snapshots {describe_numbers(numbers)}"
    for done, names in groupby(summary["measured"], summary["measured"].get):
        advice = "; hbt-db measure adds the later ones" * (done[-1] < summary["snapshots"][-1]["snapshot"])
        yield "measured", f"{', '.join(names)}: snapshots {describe_numbers(done)}{advice}"


def _run_facts(simulation: dict[str, Any], snapshots: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    first, last = snapshots[0], snapshots[-1]
    if not simulation["expanding"]:
        span = f"{first['time']:.4g} to {last['time']:.4g} Gyr"
        cosmology = f"no expansion, h = {simulation['hubble_param']:g}"
    else:
        span = f"z = {first['redshift']:.3g} to {round(last['redshift'], 6) + 0:.3g}"
        names = {"omega_m": "Omega_m", "omega_lambda": "Omega_Lambda", "hubble_param": "h"}
        if simulation["w0"] not in (None, -1) or simulation["wa"]:
            names |= {"w0": "w0", "wa": "wa"}
        cosmology = ", ".join(
            f"{v} = {simulation[k]:g}" for k, v in names.items() if simulation[k] is not None
        )
    yield "snapshots", f"{describe_numbers(row['snapshot'] for row in snapshots)} ({span})"
    yield "box", f"{simulation['box_size']:g} Mpc/h, periodic" if simulation["box_size"] else "not periodic"
    yield "cosmology", cosmology
    yield "particles", f"{last['n_particles']:,} in the last snapshot" if last["n_particles"] else "not known"


def _as_typed(value: Any) -> str:
    """A setting's value as --set takes it."""
    if isinstance(value, list):
        return ",".join(map(_as_typed, value)) or "[]"
    return value if isinstance(value, str) else str(value).lower()
