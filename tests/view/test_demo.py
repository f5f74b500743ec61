import base64
import io
import shlex
import shutil

import numpy as np
import pytest
from bs4 import BeautifulSoup
from matplotlib.image import imread
from typer.testing import CliRunner

import hbt_db
from hbt_db.cli.app import app
from hbt_db.resources import EXAMPLE_RUN


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.slow
def test_the_demo_goes_on_from_earlier_work_and_its_commands_run(example_catalogue, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    shutil.copy(example_catalogue, "demo/demo.duckdb")
    run("import", "demo/demo.duckdb", EXAMPLE_RUN, "--finder", "subfind", "--snapshots", "23")

    report = tmp_path / "demo/report.html"
    assert report.as_uri() in run("demo")

    page = BeautifulSoup(report.read_text(encoding="utf-8"), "html.parser")
    assert all(tag["src"].startswith("data:") for tag in page.select("[src]"))
    pictures = [base64.b64decode(image["src"].partition(",")[2]) for image in page.select("img")]
    assert pictures and all(imread(io.BytesIO(picture)).std() > 0.02 for picture in pictures)
    assert "properties.m_30kpc" in page.select_one("iframe")["srcdoc"]

    for block in page.select("pre.shell"):
        for line in block.text.splitlines():
            run(*shlex.split(line, comments=True)[1:])
    exec(page.select_one("pre.python").text, {})
    assert (tmp_path / "tree.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "tree.html").exists()

    catalogue = hbt_db.open("demo/demo.duckdb")
    [(final,)] = catalogue.sql("SELECT count(*) FROM subhaloes WHERE snapshot = 23")
    assert f"{final}subhaloes at z = 0" in page.text
    assert catalogue.check() == []
    [(track_id, a, stored, *centre)] = catalogue.sql(
        """SELECT track_id, scale_factor, m_30kpc, x, y, z
           FROM subhaloes JOIN properties USING (snapshot, track_id) JOIN snapshots USING (snapshot)
           WHERE snapshot = 14 ORDER BY m_bound DESC LIMIT 1"""
    )
    members = catalogue.particles(14, track_id=track_id)
    radii = a * np.linalg.norm(np.column_stack([members[axis] for axis in "xyz"]) - centre, axis=1)
    np.testing.assert_allclose(stored, members["mass"][radii < 0.03].sum(), rtol=1e-5)
