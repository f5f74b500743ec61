import json

import numpy as np
import pytest

from hbt_db.errors import HbtError
from hbt_db.settings import Settings, load_settings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.settings.units import Unit, parse_unit
from hbt_db.settings.values import parse_value
from hbt_db.snapshots import select_snapshots

CONFIG = "# Zoë's run\npreset = 'paper'\nmin_bound = 32\n\n[inputs]\nsoftening = [1, 2.5]\ngroups = 'fof'\n"


def test_overrides_beat_the_file_which_beats_the_preset(tmp_path):
    (tmp_path / "c.toml").write_text("min_core = 5\nmin_bound = 32\n")
    physics = load_settings("paper", tmp_path / "c.toml", ["min_bound = 40", "tracer-types=1,4"]).physics
    assert (physics.sinking, physics.min_core, physics.min_bound, physics.tracer_types) == (
        False,
        5,
        40,
        (1, 4),
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_file_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_text(CONFIG, encoding, newline=newline)
    expected = load_settings("paper", overrides={"min_bound": 32, "softening": (1, 2.5), "groups": "fof"})
    assert load_settings(config=tmp_path / "c.toml") == expected != Settings()


def test_round_trip_through_json():
    settings = load_settings("paper", overrides=["thermal_energy=yes", "softening=0.5", "length_unit=kpc/h"])
    assert Settings.from_dict(json.loads(json.dumps(settings.as_dict()))) == settings
    assert settings.inputs.read_thermal_energies


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("min_bonud=3", "Did you mean min_bound"),
        ("CoreFrac0=0.3", "Did you mean core_fraction"),
        ("zzz=1", "The settings are: .*softening"),
        ("min_bound", "KEY=VALUE"),
        ("min_bound=2.5", "whole number"),
        ("min_bound=1e30", "to 2147483647"),
        ("core_fraction=nan", "from 0.001 to 1"),
        ("core_fraction=0,25", "a number"),
        ("softening=0,005", "decimal point"),
        ("frame=middle", "one of gradual, core"),
        ("sinking=maybe", "true or false"),
        ("softening=0", "above 0"),
        ("length_unit=3.085678e21", "like kpc/h"),
        ("mass_unit=kpc", "not a mass unit"),
        ("particle_lists=9:3", "ends before"),
    ],
)
def test_bad_override(override, message):
    with pytest.raises(HbtError, match=message):
        load_settings(overrides=[override])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("groups = fof", "not valid TOML.*line 1"),
        ("sofening = 1", "Did you mean softening"),
        ("min_bound = 30\n[physics]\nmin_bound = 40", "twice"),
        ("min_bound = true", "whole number"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * 2**21, "too large"),
        (None, "No such file"),
    ],
    ids=range(7),
)
def test_bad_file_is_named(tmp_path, content, message):
    if content:
        (tmp_path / "c.toml").write_text(content)
    with pytest.raises(HbtError, match=f"(?s)c.toml: .*{message}"):
        load_settings(config=tmp_path / "c.toml")


def test_units():
    assert parse_unit("mass", "10^10 Msun/h") == parse_unit("mass", "1e10*msun / h") == Unit(1e10, True)
    assert parse_unit("length", "kpc") == Unit(1e-3, False)


@pytest.mark.parametrize(
    ("choice", "kept"),
    [
        ("all", list(range(10))),
        ("last", [9]),
        ("none", []),
        ("1, 4:8:2", [1, 4, 6, 8]),
        ([2, "last"], [2, 9]),
        (3, [3]),
    ],
)
def test_particle_lists(choice, kept):
    storage = load_settings(overrides={"particle_lists": choice}).storage
    assert [number for number in range(10) if storage.keeps(number, number == 9)] == kept


@pytest.mark.parametrize(
    ("kind", "given", "expected"),
    [
        (int, "1e3", 1000),
        (int, str(2**63 - 1), 2**63 - 1),
        (int, np.uint8(7), 7),
        (float, np.float32(0.5), 0.5),
        (float, " '2.5' ", 2.5),
        (bool, "Off", False),
        (bool, np.True_, True),
        (float | None, "none", None),
        (tuple[int, ...], np.array([2, 3]), (2, 3)),
        (tuple[int, ...], "[]", ()),
    ],
)
def test_values_as_typed_or_computed(kind, given, expected):
    parsed = parse_value(kind, given)
    assert parsed == expected and type(parsed) is type(expected)


def test_infinity_needs_leave_and_nan_never_gets_it():
    assert parse_value(float, "inf", infinite=True) == np.inf
    for value, infinite in (("inf", False), ("nan", True)):
        with pytest.raises(ValueError, match="a number"):
            parse_value(float, value, infinite=infinite)


@pytest.mark.parametrize("numbers", [[4], [0, 1, 2, 3, 5, 9, 10], list(range(1, 100, 3))])
def test_printed_ranges_can_be_typed_back(numbers):
    printed = describe_numbers(numbers)
    assert " " not in printed
    assert select_snapshots(range(100), printed) == numbers
    storage = load_settings(overrides=[f"particle_lists={printed}"]).storage
    assert [number for number in range(100) if storage.keeps(number, False)] == numbers
