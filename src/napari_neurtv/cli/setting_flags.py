"""A flag for each setting, made from the same descriptions that the dock uses."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_neurtv.cli import console
from napari_neurtv.defaults import applies, with_defaults
from napari_neurtv.settings import SPECS, Settings, settings_from_json
from napari_neurtv.tasks import TASKS, Task

_METAVARS = {int: "N", float: "NUMBER", str: "NAME"}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_setting_flags(command: argparse.ArgumentParser, task: Task) -> None:
    group = command.add_argument_group("settings", "Those left out are chosen from the data.")
    group.add_argument(
        "--settings", type=Path, metavar="FILE", help="a file saved by the dock. Flags override it."
    )
    variants = [Settings(regularizer=name, denoise_known=True) for name in TASKS[task].regularizers]
    for name, spec in SPECS.items():
        if not any(applies(name, task, variant) for variant in variants):
            continue
        choices = TASKS[task].regularizers if name == "regularizer" else spec.choices
        default = getattr(Settings(), name)
        text = spec.help + (f" One of: {', '.join(choices)}." if choices else "")
        text += "" if default is None else f" Default: {default}."
        options: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if spec.kind is not bool:
            options = {"type": spec.kind, "metavar": _METAVARS[spec.kind]}
        group.add_argument(_flag(name), help=text.replace("%", "%%"), **options)


def settings_of(arguments: argparse.Namespace) -> Settings:
    """The settings file overridden by the flags, checked before any data is read."""
    settings = Settings()
    if arguments.settings:
        try:
            settings = settings_from_json(arguments.settings.read_bytes())
        except ValueError as error:
            raise ValueError(f"{arguments.settings}: {error}") from error
    given = {name: value for name in SPECS if (value := getattr(arguments, name, None)) is not None}
    settings = replace(settings, **given)
    with_defaults(settings, arguments.task)
    for name in given:
        if not applies(name, arguments.task, settings):
            console.complain("warning", f"{_flag(name)} has no effect with the other settings")
    return settings
