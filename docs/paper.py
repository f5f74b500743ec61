"""Rewrites the table in paper.md and its figures, and the README's pictures.

    python docs/paper.py BOX CLUSTER COLLISION

BOX and CLUSTER are a cosmological run and a zoom, both with SUBFIND catalogues, and COLLISION is a run of two
haloes meeting head on. It executes notebooks/4-the-paper.ipynb on the first two, once for each preset.
"""

import argparse
import io
import os
import re
import tempfile
from pathlib import Path

import nbformat
import pandas as pd
from nbclient import NotebookClient
from PIL import Image

import hbt_db
from hbt_db.view.plots import render

DOCS = Path(__file__).resolve().parent
NOTEBOOK = DOCS.parent / "notebooks" / "4-the-paper.ipynb"
FIGURES = {"sources": "cluster", "collision": "box", "time_resolution": "box"}
ON_THE_CLUSTER = (
    "2.2",
    "2.3",
    "3.2",
    "3.4",
    "3.5",
    "A",
    "B",
    "D",
)  # the sections in which the paper uses its own


def run_notebook(run: Path, preset: str, work: Path) -> pd.DataFrame:
    work.mkdir()
    os.environ.update(HBT_DB_RUN=str(run.resolve()), HBT_DB_PRESET=preset, HBT_DB_WORK=str(work))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": NOTEBOOK.parent}}).execute()
    return pd.read_csv(work / "claims.csv", dtype=str).rename(columns={"ours": f"`{preset}` preset"})


def claims_of(runs: dict[str, Path], preset: str, work: Path) -> pd.DataFrame:
    """Each claim on the kind of run on which the paper makes it."""
    box, cluster = (
        run_notebook(runs[kind], preset, work / f"{kind}-{preset}") for kind in ("box", "cluster")
    )
    section = box.columns[0]
    claims = pd.concat(
        [box[~box[section].isin(ON_THE_CLUSTER)], cluster[cluster[section].isin(ON_THE_CLUSTER)]]
    )
    return claims.sort_values(section, kind="stable")


def save_small(content: bytes, name: str) -> None:
    image = Image.open(io.BytesIO(content)).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    image.save(DOCS / "images" / f"{name.replace('_', '-')}.png", optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("box", "cluster", "collision"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    os.environ["HBT_DB_COLLISION"] = str(arguments.collision.resolve())

    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        as_written, default = (claims_of(vars(arguments), preset, work) for preset in ("paper", "default"))
        for name, kind in FIGURES.items():
            save_small((work / f"{kind}-paper" / f"{name}.png").read_bytes(), f"paper-{name}")
        catalogue = hbt_db.open(work / "box-default" / "base.duckdb")
        [(richest,)] = catalogue.sql("SELECT arg_max(host_id, (snapshot, n_subhaloes, m_fof)) FROM hosts")
        for kind, parameters in (
            ("host", {"host_id": richest}),
            ("merger_tree", {}),
            ("mass_function", {"finder": "hbt-db,subfind"}),
        ):
            save_small(render(catalogue.path, kind, "png", parameters, dpi=120), kind)

    table = as_written.merge(default, how="left").fillna("nan")
    rows = [["Section", "Quantity", "Han et al.", *table.columns[3:]], ["---"] * 5, *table.to_numpy()]
    text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    text = re.sub(r"(?<![\w-])-(?=\d)", "−", text)
    page = DOCS / "paper.md"
    before, _, after = re.split(
        r"((?:^\|.*\n)+)", page.read_text(encoding="utf-8"), maxsplit=1, flags=re.MULTILINE
    )
    page.write_text(before + text + after, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
