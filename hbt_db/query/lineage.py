"""The units of a statement's columns, found by following each one back to a table.

A name proves nothing: `m_bound / 1e10 AS m_bound` is not in Msun/h, and `distance` is comoving in one table
and physical in another. So sqlglot says where each column comes from, and what it cannot follow gets no unit.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sqlglot
from duckdb import DuckDBPyConnection
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import Scope, traverse_scope

from hbt_db.store.schema.relations import public_relations

Columns = list[tuple[str, str]]  # each column's name, in lower case, and its unit or an empty text

_TABLE_MACROS = """SELECT lower(function_name), min(macro_definition) FROM duckdb_functions()
                   WHERE function_type = 'table_macro' AND NOT internal
                   GROUP BY ALL HAVING count(DISTINCT macro_definition) = 1 ORDER BY ALL"""
_LIKE_FIRST_ARGUMENT = (
    *(exp.Alias, exp.Paren, exp.Cast, exp.Bracket, exp.Neg, exp.Abs, exp.Round, exp.Explode),
    *(exp.Window, exp.Filter, exp.Order, exp.IgnoreNulls, exp.ArrayAgg, exp.List, exp.AnyValue),
    *(exp.First, exp.Last, exp.FirstValue, exp.LastValue, exp.Lag, exp.Lead, exp.ArgMax, exp.ArgMin),
    *(exp.Max, exp.Min, exp.Sum, exp.Avg, exp.Median, exp.Quantile, exp.PercentileCont, exp.PercentileDisc),
    *(exp.Stddev, exp.StddevPop, exp.StddevSamp),
)
_LIKE_ALL_ARGUMENTS = (exp.Add, exp.Sub, exp.Greatest, exp.Least, exp.Coalesce)


def units_of(
    connection: DuckDBPyConnection, statement: str, names: Sequence[str], hidden: Collection[str] = ()
) -> dict[str, str]:
    """The known units of a statement's columns `names`. Temporary tables stand before the `hidden` ones."""
    if [each.type.name for each in connection.extract_statements(statement)] != ["SELECT"]:
        return {}  # an earlier statement may have hidden a table
    tables = tuple(
        (table.lower(), tuple((name.lower(), column.unit) for name, column in relation.columns.items()))
        for table, relation in public_relations(connection, private=True).items()
        if table.lower() not in map(str.lower, hidden)
    )
    columns = _columns_of(statement, tables, tuple(connection.execute(_TABLE_MACROS).fetchall()))
    if len(columns) != len(names):
        return {}
    by_place = [(name.lower(), unit) for name, (_, unit) in zip(names, columns, strict=True)]
    return {name: unit for name in names if (unit := _unit_named(by_place, name.lower()))}


@lru_cache(maxsize=128)
def _columns_of(statement: str, tables: Any, macros: Any) -> Columns:
    """Parsing takes longer than a small query, which a suite or a loop repeats."""
    return _Lineage({name: list(columns) for name, columns in tables}, dict(macros)).of_statement(statement)


@dataclass
class _Lineage:
    tables: dict[str, Columns]
    macros: dict[str, str]  # the SQL of those not yet followed

    def of_statement(self, statement: str) -> Columns:
        try:
            query: Any = sqlglot.parse_one(statement, "duckdb")
            if query.find(exp.Columns, exp.Pivot):  # these stand for any number of columns
                return []
            named = {self._as_table(table) for table in list(query.find_all(exp.Table))} & self.tables.keys()
            schema: Any = {table: {name: "unknown" for name, _ in self.tables[table]} for table in named}
            query = qualify(query, "duckdb", schema=schema, validate_qualify_columns=False)
            for scope in traverse_scope(query):  # each comes after those that it reads
                scope.expression.meta["columns"] = self._selected(scope)
            return self._columns(query)
        except (SqlglotError, RecursionError):
            return []

    def _as_table(self, table: exp.Table) -> str:
        """A table macro is made to look like a table, with the columns of its own SQL."""
        if isinstance(table.this, exp.Anonymous):
            macro = table.this.name.lower()
            name = f"{macro}()"
            if name not in self.tables and macro in self.macros:
                columns = self.of_statement(self.macros.pop(macro))
                if columns and "*" not in dict(columns):
                    self.tables[name] = columns
            table.set("this", exp.to_identifier(name, quoted=True))
        return table.name.lower()

    def _columns(self, source: Any) -> Columns:
        if isinstance(source, exp.Table):
            return [] if source.db or source.alias_column_names else self.tables.get(source.name, [])
        query = source.expression if isinstance(source, Scope) else source
        return query.unnest().meta.get("columns", []) if query else []

    def _selected(self, scope: Scope) -> Columns:
        query = scope.expression
        if isinstance(query, exp.Select):
            return [(item.alias_or_name, self._unit(item, scope)) for item in query.selects]
        if not isinstance(query, exp.SetOperation) or _is_recursive(query):
            return []
        left, right = self._columns(query.left), self._columns(query.right)
        if query.args.get("by_name"):
            return [(name, _unit_named(left + right, name)) for name in dict(left + right)]
        return [(name, _shared([unit, other])) for (name, unit), (_, other) in zip(left, right, strict=False)]

    def _unit(self, expression: Any, scope: Scope) -> str:
        if isinstance(expression, exp.Column):
            return _unit_named(self._columns(scope.sources.get(expression.table)), expression.name)
        if isinstance(expression, exp.Subquery):
            return _shared(unit for _, unit in self._columns(expression))
        terms = [term for term in _terms(expression) if term is not None and not isinstance(term, exp.Null)]
        return _shared(self._unit(term, scope) for term in terms)


def _is_recursive(query: Any) -> bool:
    clause = query.find_ancestor(exp.With)
    return bool(clause and clause.recursive)


def _terms(expression: Any) -> list[Any]:
    """The parts whose unit an expression keeps, if they all have the same one."""
    if isinstance(expression, exp.Case):
        return [*expression.args["ifs"], expression.args.get("default")]
    if isinstance(expression, exp.If):
        return [expression.args["true"], expression.args.get("false")]
    if isinstance(expression, _LIKE_FIRST_ARGUMENT):
        return [expression.this]
    return list(expression.iter_expressions()) if isinstance(expression, _LIKE_ALL_ARGUMENTS) else []


def _shared(units: Iterable[str]) -> str:
    distinct = set(units)
    return distinct.pop() if len(distinct) == 1 else ""


def _unit_named(columns: Columns, name: str) -> str:
    return _shared(unit for column, unit in columns if column == name)
