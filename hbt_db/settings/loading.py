"""Combines a preset, a file and single overrides, in rising precedence."""

import os
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from hbt_db.errors import HbtError
from hbt_db.settings.config_file import read_config
from hbt_db.settings.inputs import InputSettings
from hbt_db.settings.physics import PRESETS, Physics
from hbt_db.settings.storage import Storage
from hbt_db.settings.values import parse_named
from hbt_db.settings.words import Assignments, did_you_mean, split_assignments

_LARGEST_COUNT = 2**31 - 1
_SECTIONS: dict[str, Any] = {"physics": Physics, "inputs": InputSettings, "storage": Storage}
# Each setting's section and declaration, by its name.
DECLARED: dict[str, tuple[str, Field[Any]]] = {
    setting.name: (section, setting)
    for section, kind in _SECTIONS.items()
    for setting in fields(kind)
    if "doc" in setting.metadata
}


@dataclass(frozen=True)
class Settings:
    physics: Physics = field(default_factory=Physics)
    inputs: InputSettings = field(default_factory=InputSettings)
    storage: Storage = field(default_factory=Storage)

    def __post_init__(self) -> None:
        inputs = replace(self.inputs, read_thermal_energies=self.physics.thermal_energy)
        object.__setattr__(self, "inputs", inputs)

    def as_dict(self) -> dict[str, Any]:
        """Every setting by name; the same again after a round trip through JSON."""
        values = {name: getattr(getattr(self, section), name) for name, (section, _) in DECLARED.items()}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Checked settings; those not named keep their defaults."""
        sections: dict[str, dict[str, Any]] = {section: {} for section in _SECTIONS}
        for name, value in _checked(values).items():
            sections[DECLARED[name][0]][name] = value
        return cls(**{section: kind(**sections[section]) for section, kind in _SECTIONS.items()})


def load_settings(
    preset: str | None = None, config: str | os.PathLike[str] | None = None, overrides: Assignments = None
) -> Settings:
    """The file may name a `preset` too."""
    from_file: dict[str, Any] = {}
    if config is not None:
        from_file = read_config(path := Path(config).expanduser())
        preset_in_file = from_file.pop("preset", None)
        try:
            _preset(preset_in_file)
            Settings.from_dict(from_file)
        except HbtError as error:
            raise HbtError(f"{path}: {error}") from None
        preset = preset or preset_in_file
    given = split_assignments(overrides, last_wins=True)
    return Settings.from_dict(_preset(preset) | _checked(from_file) | _checked(given))


def _preset(name: object) -> dict[str, Any]:
    if (values := PRESETS.get("default" if name is None else str(name).strip().lower())) is None:
        raise HbtError(f"There is no preset {name!r}.\nChoose from: {', '.join(PRESETS)}.")
    return values


def _checked(values: Mapping[str, Any]) -> dict[str, Any]:
    checked = {}
    for key, value in values.items():
        name = str(key).strip().replace("-", "_")
        if name not in DECLARED:
            nearest = did_you_mean(name, DECLARED).strip() or f"The settings are: {', '.join(DECLARED)}."
            remedy = "Choose a preset with --preset." if name == "preset" else nearest
            raise HbtError(f"{key!r} is not a setting.\n{remedy}")
        setting = DECLARED[name][1]
        high = setting.metadata["high"] or (_LARGEST_COUNT if setting.type is int else None)
        checked[name] = parse_named(name, setting.type, value, low=setting.metadata["low"], high=high)
        if checked[name] == () and setting.default:
            raise HbtError(f"{name} cannot be {value!r}.\nGive at least one number.")
    return checked
