"""The explorer below a cell, in a JupyterLab that listens on this machine only."""

import json
import os
import secrets
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import numpy as np
import pytest

from tests.view.browser import Screen, Tab
from tests.view.reading import heaviest_satellite, root_track, tooltip


@pytest.fixture
def lab(browser, tmp_path):
    """The address and token of a server whose folder is tmp_path, and which ignores the user's settings."""
    token = secrets.token_hex()
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(tmp_path / f".{name}") for name in folders}
    environment |= {"JUPYTER_TOKEN": token, "PYTHONPATH": str(Path(__file__).parents[2])}
    options = [
        "--ip=127.0.0.1",
        "--port=0",
        "--no-browser",
        "--allow-root",
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
        "--LanguageServerManager.autodetect=False",
    ]
    settings = Path(environment["JUPYTER_CONFIG_DIR"]) / "lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    no_news = {"fetchNews": "false", "checkForUpdates": False}
    (settings / "notification.jupyterlab-settings").write_text(json.dumps(no_news))
    log = tmp_path / "lab.log"
    with log.open("w") as stream:
        command = [sys.executable, "-m", "jupyterlab", *options]
        server = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=stream, stderr=stream)
    try:
        record = Path(environment["JUPYTER_RUNTIME_DIR"]) / f"jpserver-{server.pid}.json"
        deadline = time.monotonic() + 120
        while "is running at" not in log.read_text():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        yield f"http://127.0.0.1:{json.loads(record.read_text())['port']}/", token
    finally:
        server.terminate()
        server.wait(60)


def test_the_explorer_works_below_a_cell(browser, lab, example, tmp_path):
    address, token = lab
    central, satellite = heaviest_satellite(example)
    cell = nbformat.v4.new_code_cell(
        f"import hbt_db\nhbt_db.open({str(example.path)!r}).explore({satellite})"
    )
    someone_elses = {"text/html": example.explore()._repr_html_()}
    cell.outputs = [nbformat.v4.new_output("display_data", someone_elses)]
    mistake = nbformat.v4.new_code_cell(f"hbt_db.open({str(example.path)!r}).sql('FROM hosts')['m200']")
    notebook = nbformat.v4.new_notebook(cells=[cell, mistake])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(notebook, tmp_path / "tree.ipynb")
    tab = Tab(
        browser, address, viewport={"width": 1440, "height": 1000}, color_scheme="null"
    )  # as the page asks

    def command(name, **arguments):
        tab.page.evaluate("([name, args]) => void jupyterapp.commands.execute(name, args)", [name, arguments])

    tab.page.goto(f"{address}lab/tree/tree.ipynb?token={token}")
    tab.page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus === 'idle'"
    )
    advice = tab.page.get_by_text("run this cell again")
    advice.wait_for()
    command("notebook:run-all-cells")
    screen = Screen(tab.page.wait_for_selector("iframe.hbt-db-explorer").content_frame())
    assert root_track(screen) == satellite and not advice.is_visible()

    screen["#show-haloes"].click()
    screen[f"#halo-rows td:first-child:text-is('{central}')"].click()
    assert root_track(screen) == central
    screen.hover("tree", 20, screen.height_of(satellite))
    assert tooltip(screen)["v_max"][1] == "km/s"
    screen.click("tree", 20, screen.height_of(satellite))
    screen[f"#branch-title:text-is('Track {satellite}')"].wait_for()
    tab.page.keyboard.press("ArrowRight")
    assert screen.text("#epoch").endswith("snapshot 21")
    whole = screen.span("tree", "y")
    screen["#zoom-in"].click()
    assert np.ptp(screen.span("tree", "y")) < 0.7 * np.ptp(whole)

    tab.page.evaluate("history.back()")
    screen[f"#branch-title:text-is('Track {central}')"].wait_for()

    with tab.page.expect_response(lambda each: each.request.method == "PUT" and "tree.ipynb" in each.url):
        screen["#tree"].press("Control+s")
    [error] = nbformat.read(tmp_path / "tree.ipynb", as_version=4).cells[1].outputs
    assert "m200c" in error.traceback[0] and len(error.traceback) == 1

    tab.page.set_viewport_size({"width": 700, "height": 1000})  # the file browser leaves a phone's width
    screen.frame.wait_for_function("innerWidth < 500 && innerHeight >= document.body.offsetHeight")
    assert screen.cut_off() == []

    command("apputils:change-theme", theme="JupyterLab Dark")
    screen["html[data-theme=dark]"].wait_for()

    assert tab.errors == []
    assert [
        each.url for each in tab.requests if each.frame == screen.frame or not each.url.startswith(address)
    ] == []
