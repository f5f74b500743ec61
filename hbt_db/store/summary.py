"""What a catalogue holds, in brief."""

import json
import shlex
from collections import defaultdict
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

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


def summarise(path: PathLike) -> dict[str, Any]:
    version = stored_format(path)
    with reading(path) as connection:
        tables = [name for name, relation in public_relations(connection).items() if relation.is_table]
        rows = {
            name: column(connection, f"SELECT count(*) FROM catalogue.{identifier(name)}")[0]
            for name in tables
        }
        rows["bound_particles"] += count_lists(connection)
        commands = records(connection, "FROM commands ORDER BY command_id")
        for command in commands:
            command |= {key: json.loads(command[key] or "{}") for key in ("settings", "inputs", "timings")}
        snapshots = records(connection, "FROM snapshots ORDER BY snapshot")
        return {
            "format_version": version,
            "bytes": Path(path).expanduser().stat().st_size,
            "simulation": next(iter(records(connection, "FROM simulation")), None),
            "snapshots": snapshots,
            "indexed": index_is_current(connection),
            "finders": dict(
                connection.execute(
                    "SELECT finder, list(snapshot ORDER BY snapshot) FROM external_snapshots "
                    "GROUP BY finder ORDER BY finder"
                ).fetchall()
            ),
            "measured": {name: done for name in DEFINITIONS if (done := covered(connection, name))},
            "rows": dict(sorted((rows | {"tree_nodes": rows["subhaloes"]}).items())),
            "commands": commands,
            "warnings": [row["message"] for row in records(connection, "FROM warnings ORDER BY snapshot")],
            "contaminated": _contaminated(connection),
            "traced_by_older_version": _traced_by_older_version(commands, snapshots),
        }


def _contaminated(connection: DuckDBPyConnection) -> dict[str, int | None]:
    """How many subhaloes of the last snapshot bind a zoom's boundary particles; None if that is not known."""
    [counts] = records(
        connection,
        """SELECT count_if(m_boundary > 0) AS subhaloes, count(*) AS out_of FROM _boundary_masses('hbt-db')
           WHERE snapshot = (SELECT max(snapshot) FROM snapshots)""",
    )
    return counts


def _traced_by_older_version(commands: list[dict[str, Any]], snapshots: list[dict[str, Any]]) -> list[int]:
    traces = [command for command in commands if command["command"] == "trace"]
    # An interrupted trace lists snapshots that a later one did.
    versions = {
        number: trace["version"] for trace in traces for number in trace["inputs"].get("snapshots", ())
    }
    return [row["snapshot"] for row in snapshots if versions.get(row["snapshot"], __version__) != __version__]


def facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """A label and a line of text for each main fact."""
    imports = [
        ("imported", f"{name}: snapshots {describe_numbers(n)}") for name, n in summary["finders"].items()
    ]
    return [
        *_run_facts(summary),
        *_trace_facts(summary["commands"]),
        *_cautions(summary),
        *imports,
        *_measured(summary),
    ]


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
        lines += [
            "",
            f"Its format is an older one. To upgrade it: hbt-db migrate {shlex.quote(str(path))}",
        ]
    if not summary["indexed"]:
        lines += ["", missing_index_message(path)]
    return "\n".join(lines)


def _run_facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    simulation, snapshots = summary["simulation"], summary["snapshots"]
    if not simulation or not snapshots:
        return [("snapshots", "none yet")]
    first, last = snapshots[0], snapshots[-1]
    if not simulation["expanding"]:
        span = f"{first['time']:.4g} to {last['time']:.4g} Gyr"
        cosmology = f"no expansion, h = {simulation['hubble_param']:g}"
    else:
        span = f"z = {first['redshift']:.3g} to {round(last['redshift'], 6) + 0:.3g}"
        known = {"omega_m": "Omega_m", "omega_lambda": "Omega_Lambda", "hubble_param": "h"}
        cosmology = ", ".join(
            f"{v} = {simulation[k]:g}" for k, v in known.items() if simulation[k] is not None
        )
        if simulation["w0"] not in (None, -1) or simulation["wa"]:
            cosmology += f", w0 = {simulation['w0']:g}, wa = {simulation['wa']:g}"
    box = simulation["box_size"]
    return [
        ("snapshots", f"{describe_numbers(row['snapshot'] for row in snapshots)} ({span})"),
        ("box", f"{box:g} Mpc/h, periodic" if box else "not periodic"),
        ("cosmology", cosmology),
        (
            "particles",
            f"{last['n_particles']:,} in the last snapshot" if last["n_particles"] else "not known",
        ),
    ]


def _measured(summary: dict[str, Any]) -> list[tuple[str, str]]:
    tables_by_coverage = defaultdict(list)
    for name, done in summary["measured"].items():
        is_behind = done[-1] < summary["snapshots"][-1]["snapshot"]
        advice = "; hbt-db measure adds the later ones" if is_behind else ""
        tables_by_coverage[describe_numbers(done) + advice].append(name)
    return [
        ("measured", f"{', '.join(names)}: snapshots {text}") for text, names in tables_by_coverage.items()
    ]


def _cautions(summary: dict[str, Any]) -> list[tuple[str, str]]:
    cautions = [("warning", message) for message in summary["warnings"]]
    if count := summary["contaminated"]["subhaloes"]:
        total = summary["contaminated"]["out_of"]
        cautions.append(
            ("boundary", f"{count:,} of {total:,} subhaloes in the last snapshot are contaminated")
        )
    if older := summary["traced_by_older_version"]:
        cautions.append(
            (
                "older",
                f"snapshots {describe_numbers(older)} were traced by an older version",
            )
        )
    return cautions


def _trace_facts(commands: list[dict[str, Any]]) -> list[tuple[str, str]]:
    from hbt_db.settings import load_settings

    trace = next((command for command in reversed(commands) if command["command"] == "trace"), None)
    if trace is None:
        return []
    defaults = json.loads(json.dumps(load_settings().as_dict()))
    changed = [
        shlex.quote(f"{k}={_as_typed(v)}") for k, v in trace["settings"].items() if v != defaults.get(k)
    ]
    return [
        ("run", trace["inputs"].get("run") or "arrays in memory"),
        ("settings", " ".join(changed) or "the defaults"),
    ]


def _as_typed(value: Any) -> str:
    """A setting's value as --set takes it."""
    if isinstance(value, list):
        return ",".join(map(_as_typed, value)) or "[]"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value)
