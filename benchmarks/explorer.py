"""Measures the explorer's page for large trees: its size, and how soon it can be used in Chromium.

    python -m benchmarks.explorer FOLDER [--branches 10000 30000]

The made-up catalogues are kept in FOLDER. "Usable" runs from opening the file until the tree is drawn and a
click on a branch has shown its history. Times are medians of three, each in a fresh tab.
"""

import argparse
import statistics
from pathlib import Path
from time import perf_counter

import hbt_db
from benchmarks.large_tree import LAST, build_tree
from tests.view.browser import Screen, Tab, chromium


def visit(browser, page):
    """Seconds until it is usable, to unfold every branch, and to zoom once they are unfolded."""
    tab = Tab(browser, "file:")
    start = perf_counter()
    tab.page.goto(page.as_uri())
    screen = Screen(tab.page.main_frame)
    dots = screen.marks("tree.nodes")
    screen.click("tree", dots["x"][-1], dots["y"][-1])
    screen.settle()
    usable = perf_counter()
    assert screen.text("#branch-title") != "Track 0"
    screen["#fold"].fill("100")
    screen.settle()
    unfolded = perf_counter()
    screen["#zoom-in"].click()
    screen.settle()
    zoomed = perf_counter()
    assert not tab.errors
    tab.page.close()
    return usable - start, unfolded - usable, zoomed - unfolded


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--branches", type=int, nargs="+", default=[10_000, 30_000])
    options = parser.parse_args()
    with chromium() as browser:
        for branches in options.branches:
            path = options.folder.resolve() / f"tree-{branches}.duckdb"
            page = path.with_suffix(".html")
            if not path.exists():
                build_tree(path, branches)
            catalogue = hbt_db.open(path)
            [(subhaloes,)] = catalogue.sql("SELECT count(*) FROM subhaloes")
            start = perf_counter()
            explorer = catalogue.explore(0)
            explorer.save(page)
            written = perf_counter() - start
            visits = [visit(browser, page) for _ in range(3)]
            usable, unfolding, zooming = map(statistics.median, zip(*visits, strict=True))
            print(f"{subhaloes:,} subhaloes in {LAST + 1} snapshots: {explorer}")
            print(
                f"  {page.stat().st_size / 1e6:.1f} MB, written in {written:.1f} s, usable in {usable:.2f} s"
            )
            print(f"  unfolding all takes {unfolding:.2f} s, and a zoom then {zooming:.2f} s", flush=True)


if __name__ == "__main__":
    main()
