"""The engine's tests run twice, the second time through the code for giant hosts and large snapshots."""

import importlib
import pkgutil
import re
import sys

import pytest

import hbt_db.engine
import hbt_db.spatial

THRESHOLD = re.compile(r"LARGE_SOURCE|SMALLEST_BATCH|LARGEST_BATCH|_\w+_PER_TASK")
LOWERED = 128  # a whole number of gravity's groups

for package in (hbt_db.engine, hbt_db.spatial):
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(found.name)


@pytest.fixture(autouse=True, params=["usual", "lowered"])
def size_thresholds(request, monkeypatch):
    """Kernels have the length of a chunk compiled in, so test_plain_python.py lowers that."""
    if request.param == "lowered":
        for module in [module for name, module in sys.modules.items() if name.startswith("hbt_db.")]:
            for name in filter(THRESHOLD.fullmatch, vars(module)):
                monkeypatch.setattr(module, name, LOWERED)
        monkeypatch.setattr("hbt_db.compute.sorting.CHUNK", 16 * LOWERED)
    return request.param
