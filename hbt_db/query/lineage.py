"""The units of a statement's columns, found by following each one back to a table.

A name proves nothing: `m_bound / 1e10 AS m_bound` is not in Msun/h, and `distance` is comoving in one table
and physical in another. So this walks DuckDB's own parse of the statement, and whatever it cannot follow
gets no unit.
"""

import json
import re
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.query.comments import declared_comments, schema_text, split_unit
from hbt_db.store.schema.relations import public_relations
from hbt_db.store.text import literal

Node = dict[str, Any]
Columns = list[tuple[str, str | None]]  # each column's name, in lower case, and its unit
Source = tuple[str, Columns | None]  # an entry of FROM: its alias, and its columns if they are known
Scope = dict[str, Columns | None]  # the WITH clauses in force

_TABLE_MACRO = re.compile(r"^CREATE OR REPLACE MACRO (\w+)\([^;]*?\) AS TABLE\b(.*?);$", re.M | re.S)
_LIKE_FIRST_ARGUMENT = frozenset(
    """abs any_value arg_max arg_min array_agg avg first first_value lag last last_value lead list max max_by
    mean median min min_by quantile quantile_cont quantile_disc round stddev stddev_pop stddev_samp sum
    unnest""".split()  # noqa: SIM905
)
_LIKE_ALL_ARGUMENTS = frozenset({"+", "-", "greatest", "least"})


def units_of(
    connection: DuckDBPyConnection, statement: str, names: Sequence[str], hidden: Collection[str] = ()
) -> dict[str, str]:
    """The known units of a statement's columns `names`. Temporary tables stand before the `hidden` ones."""
    columns = _Lineage(connection, hidden).of_statement(statement) or []
    if len(columns) == len(names):
        # DuckDB makes up the name of an expression that has no alias.
        columns = [(ours or name.lower(), unit) for (ours, unit), name in zip(columns, names, strict=True)]
    return {name: unit for name in names if (unit := _unit_named(columns, name))}


@cache
def _table_macros() -> dict[str, str]:
    return dict(_TABLE_MACRO.findall(schema_text()))


def _shared(units: Iterable[str | None]) -> str | None:
    distinct = set(units)
    return distinct.pop() if len(distinct) == 1 else None


def _unit_named(columns: Columns, name: str) -> str | None:
    return _shared(unit for column, unit in columns if column == name.lower())


def _is_null(expression: Node) -> bool:
    return expression["class"] == "CONSTANT" and expression["value"]["is_null"]


def _holds_star(part: Any) -> bool:
    """Whether an expression stands for several columns, as max(COLUMNS(*)) does."""
    if isinstance(part, dict):
        return part.get("class") == "STAR" or any(_holds_star(v) for k, v in part.items() if k != "subquery")
    return isinstance(part, list) and any(map(_holds_star, part))


class _Lineage:
    def __init__(self, connection: DuckDBPyConnection, hidden: Collection[str]) -> None:
        self.connection = connection
        self.hidden = {name.lower() for name in hidden}

    def of_statement(self, statement: str) -> Columns | None:
        [(text,)] = self.connection.execute(f"SELECT json_serialize_sql({literal(statement)})").fetchall()
        try:
            parsed = json.loads(text)
            return None if parsed["error"] else self._query(parsed["statements"][-1]["node"], {})
        except RecursionError:  # hundreds of nested terms
            return None

    def _query(self, node: Node, outer: Scope) -> Columns | None:
        scope = dict(outer)
        for entry in node["cte_map"]["map"]:
            name, definition = entry["key"].lower(), entry["value"]
            scope[name] = None if definition["aliases"] else self._query(definition["query"]["node"], scope)
        if node["type"] == "SELECT_NODE":
            return self._select(node, scope)
        if node["type"] == "SET_OPERATION_NODE":
            return self._combined(node, scope)
        return None

    def _combined(self, node: Node, scope: Scope) -> Columns | None:
        left = self._query(node["left"], scope)
        right = self._query(node["right"], scope)
        if left is None or right is None:
            return None
        if node["setop_type"] == "UNION_BY_NAME":
            return [(name, _unit_named(left + right, name)) for name in dict(left + right)]
        if len(left) != len(right):
            return None
        return [(name, _shared([unit, other])) for (name, unit), (_, other) in zip(left, right, strict=True)]

    def _select(self, node: Node, scope: Scope) -> Columns | None:
        sources = self._sources(node["from_table"], scope)
        columns: Columns = []
        for item in node["select_list"]:
            if item["class"] == "STAR" and not item["columns"] and not item["expr"]:
                if (expanded := self._star(item, node["from_table"], scope)) is None:
                    return None
                columns += expanded
            elif _holds_star(item):
                return None
            else:
                name = item["alias"] or item.get("column_names", [""])[-1]
                columns.append((name.lower(), self._unit(item, sources, scope)))
        return columns

    def _star(self, star: Node, table: Node, scope: Scope) -> Columns | None:
        sources = self._sources(table, scope)
        alias = star["relation_name"].lower()
        columns = dict(sources).get(alias) if alias else self._joined(table, scope)
        if columns is None or star["qualified_exclude_list"]:
            return None
        excluded = {name.lower() for name in star["exclude_list"]}
        replaced = {e["key"].lower(): self._unit(e["value"], sources, scope) for e in star["replace_list"]}
        renamed = {entry["key"]["column"].lower(): entry["value"].lower() for entry in star["rename_list"]}
        return [(renamed.get(n, n), replaced.get(n, unit)) for n, unit in columns if n not in excluded]

    def _joined(self, table: Node, scope: Scope) -> Columns | None:
        """The columns of a whole FROM clause, in which those that it is joined by stand once."""
        if table["type"] != "JOIN":
            return self._table(table, scope)
        left = self._joined(table["left"], scope)
        if table["join_type"] in ("SEMI", "ANTI"):
            return left
        right = self._joined(table["right"], scope)
        if left is None or right is None:
            return None
        shared = dict(left) if table["ref_type"] == "NATURAL" else {n.lower() for n in table["using_columns"]}
        return left + [(name, unit) for name, unit in right if name not in shared]

    def _sources(self, table: Node, scope: Scope) -> list[Source]:
        if table["type"] != "JOIN":
            alias = table["alias"] or table.get("table_name", "")
            return [(alias.lower(), self._table(table, scope))]
        left = self._sources(table["left"], scope)
        return left if table["join_type"] in ("SEMI", "ANTI") else left + self._sources(table["right"], scope)

    def _table(self, table: Node, scope: Scope) -> Columns | None:
        if table.get("column_name_alias") or table.get("catalog_name") or table.get("schema_name"):
            return None
        if table["type"] == "SUBQUERY":
            return self._query(table["subquery"]["node"], scope)
        if table["type"] == "TABLE_FUNCTION":
            body = _table_macros().get(table["function"]["function_name"])
            return self.of_statement(body) if body else None
        if table["type"] != "BASE_TABLE":
            return None
        name = table["table_name"].lower()
        return scope[name] if name in scope else self._stored(name)

    def _stored(self, table: str) -> Columns | None:
        if table in self.hidden:
            return None
        if table in declared_comments() and table != "properties":  # its columns are the user's
            comments = declared_comments()[table]
            return [(name, split_unit(comment)[1] or None) for name, comment in comments.items()]
        return self._in_file.get(table)

    @cached_property
    def _in_file(self) -> dict[str, Columns]:
        return {
            table.lower(): [(name.lower(), column.unit or None) for name, column in relation.columns.items()]
            for table, relation in public_relations(self.connection).items()
        }

    def _unit(self, expression: Node, sources: list[Source], scope: Scope) -> str | None:
        if expression["class"] == "COLUMN_REF":
            *table, name = (part.lower() for part in expression["column_names"])
            visible = [columns or [] for alias, columns in sources if table in ([], [alias])]
            return _unit_named([column for columns in visible for column in columns], name)
        if expression["class"] == "SUBQUERY" and expression["subquery_type"] == "SCALAR":
            columns = self._query(expression["subquery"]["node"], scope)
            return columns[0][1] if columns else None
        terms = [term for term in _terms(expression) if not _is_null(term)]
        return _shared(self._unit(term, sources, scope) for term in terms)


def _terms(expression: Node) -> list[Node]:
    """The parts whose unit an expression keeps, if they all have the same one."""
    function = expression.get("function_name", "").lower()
    if expression["class"] == "CAST":
        return [expression["child"]]
    if expression["class"] == "CASE":
        return [*(check["then_expr"] for check in expression["case_checks"]), expression["else_expr"]]
    if function in _LIKE_FIRST_ARGUMENT or expression["type"] == "ARRAY_EXTRACT":
        return expression["children"][:1]
    if function in _LIKE_ALL_ARGUMENTS or expression["type"] == "OPERATOR_COALESCE":
        return expression["children"]
    return []
