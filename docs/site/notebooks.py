"""Executed copies of the notebooks, which the tests check and the site shows."""

import os
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
EXECUTED = ROOT / "build" / "notebooks"
_INPUTS = ("hbt_db", "schema", "migrations", "queries", "notebooks")
_USERS_CHOICES = ("HBT_DB_RUN", "HBT_DB_COLLISION", "HBT_DB_PRESET", "MPLBACKEND")


def run(path, work, timeout=600, **choices):
    """Run a notebook with its files in the folder `work`; on the example, unless `choices` say otherwise."""
    environment = {name: value for name, value in os.environ.items() if name not in _USERS_CHOICES}
    environment |= {"HBT_DB_WORK": str(work), "PYTHONPATH": str(ROOT), **choices}
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as sockets:  # the kernel then opens no network port
        kernel = AsyncKernelManager(transport="ipc", ip=f"{sockets}/kernel")
        client = NotebookClient(
            notebook, kernel, timeout=timeout, resources={"metadata": {"path": path.parent}}
        )
        client.execute(env=environment, cleanup_kc=True)
    return notebook


def execute(path, work):
    """Run it on the example, and keep the result."""
    notebook = run(path, work)
    EXECUTED.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, EXECUTED / path.name)
    return notebook


def executed_text(path):
    """The notebook with its outputs. It runs again only if it or the package has changed."""
    copy = EXECUTED / path.name
    if not copy.exists() or copy.stat().st_mtime < _last_change():
        with tempfile.TemporaryDirectory() as work:
            execute(path, work)
    return copy.read_text(encoding="utf-8")


def _last_change():
    files = [file for folder in _INPUTS for file in (ROOT / folder).rglob("*.*")]
    return max(file.stat().st_mtime for file in files if "__pycache__" not in file.parts)
