"""Corrupt binary files give either a clear refusal or sound arrays. HBT_DB_FUZZ sets the number of trials."""

import os
import struct
import warnings

import numpy as np
import pytest

from hbt_db.errors import HbtError, HbtWarning
from tests.snapshots.model import make_output
from tests.snapshots.saved import save
from tests.snapshots.writers import BINARY

TRIALS = int(os.environ.get("HBT_DB_FUZZ", 100))
NASTY = [struct.pack(f"{order}i", n) for order in "<>" for n in (0, 1, -1, 8, 256, 2**31 - 1, -(2**31))] + [
    struct.pack(f"{order}d", x) for order in "<>" for x in (0, -1, np.nan, np.inf, 1e308, 1e-308, 1e30, 1e-30)
]


def corrupt(content, rng):
    # Headers are where a wrong value can do most harm.
    place = int(rng.integers(min(len(content), 300) if rng.random() < 0.75 else len(content)))
    match rng.integers(5):
        case 0:
            return content[:place]
        case 1:
            return content[:place] + rng.bytes(rng.integers(9)) + content[place + rng.integers(9) :]
        case 2:
            patch = rng.bytes(rng.integers(1, 4))
        case _:
            place, patch = place // 4 * 4, NASTY[rng.integers(len(NASTY))]
    return content[:place] + patch + content[place + len(patch) :]


@pytest.mark.parametrize("code", BINARY)
@pytest.mark.parametrize("parts", [1, 2])
def test_corrupt_files(tmp_path, code, parts):
    saved = save(tmp_path, code, [make_output(1, 0.5, n_groups=4)], parts=parts)
    paths = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    rng, refused = np.random.default_rng([BINARY.index(code), parts]), 0
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", HbtWarning)
    for _ in range(TRIALS):
        path = paths[rng.integers(len(paths))]
        original = path.read_bytes()
        path.write_bytes(corrupt(original, rng))
        try:
            (snapshot,) = saved.read_all()
        except HbtError as error:
            assert str(tmp_path) in str(error) and "\n" in str(error)
            refused += 1
        else:
            particles, epoch = snapshot.particles, snapshot.epoch
            assert len(particles) == epoch.n_particles == len(particles.groups)
            assert np.isfinite([epoch.time, epoch.hubble, *epoch.softenings]).all()
            assert np.isfinite(particles.positions).all() and np.isfinite(particles.velocities).all()
            assert (particles.masses > 0).all() and -1 <= particles.groups.min() <= particles.groups.max() < 4
        path.write_bytes(original)
    assert 0 < refused < TRIALS
