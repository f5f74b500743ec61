from pathlib import Path

import nbformat
import pandas as pd
import pytest

from docs.site.notebooks import execute

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_on_the_example(path, example_catalogue, tmp_path):
    committed = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in committed.cells), "Clear the outputs before committing."

    notebook = execute(path, work=tmp_path)  # `make docs` shows this copy, and need not run it again

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    if "paper" in path.stem:
        claims = pd.read_csv(tmp_path / "claims.csv", dtype=str).set_index("quantity")
        assert set(claims.section) == {
            "2.2",
            "2.3",
            "3.1",
            "3.2",
            "3.3",
            "3.4",
            "3.5",
            *"ABDE",
            "C1",
            "C2",
            "C3",
        }
        assert claims.ours["Snapshots in which the small halo is found"] == "16 of 16"
        assert not claims.ours.str.contains("nan").any()
