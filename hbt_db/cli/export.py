"""hbt-db export"""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from hbt_db.cli.options import Catalogue, Snapshots


def _of_cone(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="For a light cone")


def export(
    context: Context,
    catalogue: Catalogue,
    format: Annotated[
        str,
        Option(
            "--format",
            metavar="FORMAT",
            help="lhalotree, lhalotree-hdf5, gadget4, consistent-trees, galacticus, shark, hlist, "
            "light-cone, parquet, or duckdb for a catalogue of its own.",
        ),
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder to write in; for duckdb, the file.")
    ],
    files: Annotated[int, Option(metavar="N", help="Share the forests evenly among N files.")] = 1,
    min_root_mass: Annotated[
        float | None,
        Option(metavar="MASS", help="Only forests whose heaviest root binds this much, in Msun/h."),
    ] = None,
    max_root_mass: Annotated[
        float | None, Option(metavar="MASS", help="Only forests with no root heavier than this.")
    ] = None,
    tracks: Annotated[
        list[int] | None,
        Option("--track", metavar="ID", help="Only the forest of this track; may be repeated."),
    ] = None,
    max_contamination: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Only forests whose heaviest root has at most this share in boundary particles.",
        ),
    ] = None,
    snapshots: Snapshots = None,
    track_ids: Annotated[
        bool, Option("--track-ids", help="Write track numbers in place of most bound particles' IDs.")
    ] = False,
    drop_never_central: Annotated[
        bool, Option("--drop-never-central", help="Leave out branches that were always satellites.")
    ] = False,
    orphans: Annotated[bool, Option("--orphans", help="Add the surviving orphans to an hlist.")] = False,
    mass: Annotated[
        str,
        Option(metavar="KIND", help="bound; or retained, which has no dips at pericentre and needs measure."),
    ] = "bound",
    max_redshift: Annotated[float | None, _of_cone("Z", "Its far end.")] = None,
    min_redshift: Annotated[
        float | None, _of_cone("Z", "Its near end; by default the last snapshot.")
    ] = None,
    observer: Annotated[str | None, _of_cone("X,Y,Z", "In comoving Mpc/h; by default 0,0,0.")] = None,
    direction: Annotated[
        str | None, _of_cone("RA,DEC", "Middle of the field, in degrees; by default 0,0, the x axis.")
    ] = None,
    radius: Annotated[float | None, _of_cone("DEGREES", "Of the field; by default the whole sky.")] = None,
    min_peak_mass: Annotated[
        float | None, _of_cone("MASS", "Only sites with this m_peak, in Msun/h.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier export in DIR.")] = False,
) -> None:
    """Write merger trees for a galaxy model, a light cone, the tables as Parquet, or a subset."""
    from hbt_db.export import export

    context.params["tracks"] = tracks or None
    print(export(**context.params, progress=True))
