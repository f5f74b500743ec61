import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]

USE = """
import hbt_db, os
from hbt_db.store.connection import writing
from hbt_db.resources import EXAMPLE_RUN
assert hbt_db.__file__.startswith(os.environ["PYTHONPATH"])
with writing("new.duckdb", create=True):
    pass
catalogue = hbt_db.open("new.duckdb")
print(catalogue.migrate(), catalogue.check(), len(catalogue.queries()), len(os.listdir(EXAMPLE_RUN)))
"""


def test_the_wheel_works_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    said = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path, env=environment, text=True)
    shipped = [len(list((ROOT / folder).iterdir())) for folder in ("queries", "hbt_db/example")]
    assert said == f"True [] {shipped[0]} {shipped[1]}\n"
