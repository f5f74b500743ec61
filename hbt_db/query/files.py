"""The files of queries/: a question, an explanation and the parameters, all in comments, then the SQL."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from hbt_db.errors import HbtError
from hbt_db.resources import QUERIES
from hbt_db.settings.words import did_you_mean

_PARAMETER = re.compile(
    r"\$(?P<name>\w+) +(?P<kind>\S+)(?: (?P<relation>>=?) (?P<bound>\S+))?"
    r"(?: = (?P<default>\S+))?  +(?P<doc>.+)"
)
_DIAGNOSTIC = "It diagnoses the finder."
_SQL_TYPES = {"DOUBLE": "DOUBLE", "BOOLEAN": "BOOLEAN", "TRACKS": "BIGINT[]"} | dict.fromkeys(
    ("INTEGER", "SNAPSHOT", "TRACK", "HOST", "PROFILED"), "BIGINT"
)


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: str  # a type, something the catalogue must hold (such as TRACK), or choices joined by |
    relation: str | None
    bound: str | None
    default: str | None  # None if it must be given
    doc: str

    @property
    def sql_type(self) -> str:
        return _SQL_TYPES.get(self.kind, "VARCHAR")

    @property
    def shown_default(self) -> str:
        return "(optional)" if self.default in ("NULL", "only") else self.default or "(required)"

    @property
    def shown_doc(self) -> str:
        if self.kind == "SNAPSHOT":
            return f"{self.doc}; or give redshift"
        return f"{self.doc} ({self.kind.replace('|', ', ')})" if "|" in self.kind else self.doc


@dataclass(frozen=True)
class Query:
    name: str
    question: str
    explanation: str
    parameters: dict[str, Parameter]
    sql: str  # without comments
    is_diagnostic: bool  # whether it is about the finder, and not about haloes

    def __str__(self) -> str:
        lines = [f"{self.name}: {self.question}", "", self.explanation, ""]
        lines += [f"  {f'{p.name}={p.shown_default}':26} {p.shown_doc}" for p in self.parameters.values()]
        lines += [
            "",
            "A query whose rows are subhaloes also takes columns=NAME,NAME, and adds those columns.",
        ]
        return "\n".join(lines)


def query_names() -> list[str]:
    return sorted(file.stem for file in QUERIES.glob("*.sql"))


def load_query(name: str) -> Query:
    if name not in (names := query_names()):
        raise HbtError(f"{name}: no such query.{did_you_mean(name, names)}\nChoose from: {', '.join(names)}.")
    lines = (QUERIES / f"{name}.sql").read_text(encoding="utf-8").splitlines()
    start = next(i for i, line in enumerate(lines) if not line.startswith("--"))
    question, *header = (line[3:] for line in lines[:start])
    parameters = [Parameter(**found.groupdict()) for line in header if (found := _PARAMETER.fullmatch(line))]
    return Query(
        name=name,
        question=question,
        explanation="\n".join(line for line in header if line and not line.startswith("$")),
        parameters={parameter.name: parameter for parameter in parameters},
        sql="\n".join(line for line in lines[start:] if not line.lstrip().startswith("--")),
        is_diagnostic=_DIAGNOSTIC in header,
    )


def listing() -> Iterator[str]:
    for heading, are_diagnostic in (("For science:", False), ("To diagnose the finder:", True)):
        yield heading
        for query in map(load_query, query_names()):
            if query.is_diagnostic == are_diagnostic:
                usage = [f"[{p.name}]" if p.default else f"{p.name}=N" for p in query.parameters.values()]
                yield f"{query.name:24} {query.question}\n{'':26} {' '.join(usage)}"
        yield ""
