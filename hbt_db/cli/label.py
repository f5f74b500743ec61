"""The label command."""

from typing import Annotated

from typer import Argument

from hbt_db.cli.options import Catalogue
from hbt_db.settings.words import split_assignments


def label(
    catalogue: Catalogue,
    labels: Annotated[
        list[str] | None,
        Argument(
            help="Such as name=fiducial sigma8=0.8. An empty value removes one.", metavar="[KEY=VALUE]..."
        ),
    ] = None,
) -> None:
    """Store a run's name and your own parameters, by which to group a suite; or show them."""
    from hbt_db.store import labels as stored

    for name, value in stored.label(catalogue, split_assignments(labels or [])).items():
        print(f"{name}={value}")
