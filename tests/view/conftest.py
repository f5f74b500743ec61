import pytest

import hbt_db
from tests.view.browser import CHROMIUM, Screen, Tab, chromium


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not on the PATH; on Debian: apt-get install chromium")
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def example(example_catalogue):
    return hbt_db.open(example_catalogue)


@pytest.fixture
def show(browser, tmp_path):
    """Saves an explorer and opens the file. Any error in the console, or any request, fails the test."""
    tabs = []

    def opened(explorer, **options):
        path = tmp_path / f"page-{len(tabs)}.html"
        explorer.save(path)
        tabs.append(Tab(browser, "file:", **options))
        tabs[-1].page.goto(path.as_uri())
        return Screen(tabs[-1].page.main_frame)

    yield opened
    for tab in tabs:
        tab.page.close()
        assert tab.errors == []
        assert len(tab.requests) == 1  # the file itself
