import pytest

from hbt_db.export import export
from tests.export.truth import Truth
from tests.export.ytree_checks import YTREE, assert_ytree_agrees


@pytest.mark.parametrize("format", YTREE)
def test_ytree_reads_many_files(history, tmp_path, format):
    export(history, format, tmp_path, files=8)
    assert_ytree_agrees(Truth(history), tmp_path, format)


def test_ytree_reads_a_text_file_without_its_index(turns, tmp_path):
    export(turns, "consistent-trees", tmp_path)
    assert_ytree_agrees(Truth(turns), tmp_path, "consistent-trees", "tree_0_0_0.dat")
