"""The explore command."""

from pathlib import Path
from typing import Annotated

import typer

from hbt_db.errors import HbtError


def explore(
    catalogue: Annotated[Path, typer.Argument(metavar="CAT", help="The catalogue.", show_default=False)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="PAGE.html", help="The page to write.")],
    parameters: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[KEY=VALUE]...",
            help="track_id=N opens that tree, instead of the heaviest halo's. "
            "colour= takes role, fate or a column, such as v_max.",
        ),
    ] = None,
) -> None:
    """Write an interactive merger-tree explorer, as one HTML file that needs no network."""
    from hbt_db.settings.words import split_assignments
    from hbt_db.view import explorer

    values = split_assignments(parameters or [])
    for key in values.keys() - {"track_id", "colour"}:
        raise HbtError(f"explore has no parameter {key!r}.\nGive track_id=N or colour=COLUMN.")
    made = explorer.explore(catalogue, values.get("track_id"), colour=values.get("colour"))
    made.save(page := output.expanduser())
    print(f"Wrote {made} ({page.stat().st_size / 1e6:.1f} MB).\nOpen it: {page.resolve().as_uri()}")
