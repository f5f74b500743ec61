import re

import pytest

from hbt_db.cli.run_info import is_snapshot_file, show_run
from hbt_db.errors import HbtError
from hbt_db.settings import load_settings
from tests.snapshots.saved import save


def test_info_shows_values_and_then_every_fault(tmp_path, capsys):
    saved = save(tmp_path, parts=2)
    saved.files(1)[1].unlink()
    with pytest.raises(
        HbtError, match=r"(?s)1 of 3 snapshots cannot be traced.*snapshot_001.1.hdf5: not found"
    ):
        show_run(tmp_path, load_settings(overrides=["omega_baryon=0.05"]))
    shown = capsys.readouterr().out
    for line in (
        r"times +z = 3 to 0 ",
        r"Ωm +0.3 +\[Parameters/Omega0\]",
        r"Ωb +0.05 +\[setting omega_baryon\]",
    ):
        assert re.search(line, shown)


def test_snapshot_files_are_told_from_others(tmp_path, example_catalogue):
    saved = save(tmp_path, "format2-big")
    assert is_snapshot_file(saved.files(1)[0])
    assert not is_snapshot_file(example_catalogue)
