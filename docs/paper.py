"""Rewrites the table in paper.md and its figures, and the README's pictures.

    python docs/paper.py RUN COLLISION

RUN is a cosmological run with SUBFIND catalogues, and COLLISION a run of two haloes meeting head on.
It executes notebooks/4-the-paper.ipynb once for each preset.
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
from hbt_db.analysis.plots import render

DOCS = Path(__file__).resolve().parent
NOTEBOOK = DOCS.parent / "notebooks" / "4-the-paper.ipynb"
FIGURES = ("sources", "collision", "time_resolution")


def run_notebook(preset: str, work: Path) -> pd.DataFrame:
    work.mkdir()
    os.environ.update(HBT_DB_PRESET=preset, HBT_DB_WORK=str(work))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": NOTEBOOK.parent}}).execute()
    return pd.read_csv(work / "claims.csv", dtype=str).rename(columns={"ours": f"`{preset}` preset"})


def save_small(content: bytes, name: str) -> None:
    image = Image.open(io.BytesIO(content)).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    image.save(DOCS / "images" / f"{name.replace('_', '-')}.png", optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("collision", type=Path)
    arguments = parser.parse_args()
    os.environ.update(
        HBT_DB_RUN=str(arguments.run.resolve()), HBT_DB_COLLISION=str(arguments.collision.resolve())
    )

    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        as_written, default = (run_notebook(preset, work / preset) for preset in ("paper", "default"))
        for name in FIGURES:
            save_small((work / "paper" / f"{name}.png").read_bytes(), f"paper-{name}")
        catalogue = hbt_db.open(work / "default" / "base.duckdb")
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
