"""However a trace is spread, it gives the catalogue of one process."""

import numpy as np
import psutil
import pytest

import hbt_db
from hbt_db.pipeline.cluster import regions, routing, stepping
from hbt_db.resources import EXAMPLE_RUN
from tests.cluster.comparing import differences
from tests.cluster.runs import as_output, with_baryons
from tests.readers import writers


@pytest.mark.parametrize("workers", [1, 2, 4])
def test_local_workers_are_identical_and_on_loopback(example_catalogue, output, workers, monkeypatch):
    before, link, started, addresses = set(psutil.Process().children()), stepping.link, set(), []

    def look_around(context, *arguments):
        if context.epoch.number == 20:
            started.update(set(psutil.Process().children()) - before)
            for process in (psutil.Process(), *started):
                addresses.extend(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")
        return link(context, *arguments)

    monkeypatch.setattr(stepping, "link", look_around)
    hbt_db.trace(EXAMPLE_RUN, output, workers=workers)
    assert differences(example_catalogue, output) == {}
    assert len(started) == workers and not any(process.is_running() for process in started)
    assert len(addresses) > workers and set(addresses) == {"127.0.0.1"}


def test_a_trace_resumes_either_way(example_catalogue, output, shared_cluster):
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=":7", scheduler=shared_cluster.address)
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=":15")
    hbt_db.trace(EXAMPLE_RUN, output, client=shared_cluster.client)
    assert differences(example_catalogue, output) == {}
    held = shared_cluster.client.run(lambda dask_worker: len(dask_worker.extensions["hbt-db"]))
    assert list(held.values()) == [0, 0]


def assert_identical(run, output, client, **options):
    alone = hbt_db.trace(run, output.with_name("alone.duckdb"), **options)
    hbt_db.trace(run, output, client=client, **options)
    assert differences(output.with_name("alone.duckdb"), output) == {}
    return alone


def test_the_paper_preset_is_identical(output, shared_cluster, monkeypatch):
    monkeypatch.setattr(routing, "_IDS_PER_FETCH", 100)
    assert_identical(EXAMPLE_RUN, output, shared_cluster.client, preset="paper", snapshots="14:")


@pytest.mark.parametrize("write", [writers.arepo, writers.swift])
def test_baryons_in_parts_with_sparse_ids_are_identical(tmp_path, output, shared_cluster, write):
    outputs = [with_baryons(number) for number in range(16, 24)]
    write(tmp_path / "run", outputs, writers.Style(parts=3, ids="u8", mass_table=False))
    alone = assert_identical(tmp_path / "run", output, shared_cluster.client)
    assert alone.sql("SELECT max(n_missing) > 0 FROM snapshots").fetchall() == [(True,)]
    stars = "SELECT max(n_bound_by_type[5]) > 0, max(depth) > 0 FROM subhaloes"
    assert alone.sql(stars).fetchall() == [(True, True)]


def test_spheres_that_outgrow_their_neighbours_fetch_more(output, shared_cluster):
    def set_margin(margin):
        from hbt_db.pipeline.cluster import regions

        regions.FIRST_MARGIN = margin

    shared_cluster.client.run(set_margin, 0.2)
    try:
        assert_identical(EXAMPLE_RUN, output, shared_cluster.client, snapshots="22:")
    finally:
        shared_cluster.client.run(set_margin, regions.FIRST_MARGIN)


def test_snapshots_without_any_group_are_identical(tmp_path, output, shared_cluster):
    def emptied(number):
        return as_output(number, groups=lambda p: np.full(len(p), -1), centres=lambda p: np.zeros((0, 3)))

    outputs = [emptied(19), as_output(20), emptied(21), as_output(22)]
    writers.gadget4(tmp_path / "run", outputs, writers.Style())
    alone = assert_identical(tmp_path / "run", output, shared_cluster.client)
    assert alone.sql("SELECT count(*) > 0 FROM subhaloes WHERE snapshot = 21").fetchall() == [(True,)]
