"""What an object asks of the `hbt_db.Catalogue` that it came from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from sqlalchemy.orm import Session

from hbt_db.query.result import Result


class Owner(Protocol):
    path: Path

    @property
    def query(self) -> Callable[..., Result]: ...

    @property
    def particles(self) -> Callable[..., dict[str, Any]]: ...

    def session(self) -> Session: ...

    def sql(self, statement: str, parameters: Any = None) -> Result: ...
