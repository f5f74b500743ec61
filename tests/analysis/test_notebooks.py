from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_on_the_example(path, example_catalogue, tmp_path, monkeypatch):
    for name in ("HBT_DB_RUN", "HBT_DB_COLLISION", "HBT_DB_PRESET", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HBT_DB_WORK", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs before committing."

    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()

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
