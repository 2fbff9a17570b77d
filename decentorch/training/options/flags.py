"""Helpers for defining and checking flags."""

from dataclasses import field, fields, is_dataclass
from typing import Annotated, Any, TypeVar

import tyro

from decentorch._checks import check_count

_Value = TypeVar("_Value")
# The help of such a flag says in words what happens without it, in place of "default: None".
Omittable = Annotated[_Value | None, tyro.conf.arg(help_behavior_hint="")]


def flag(default: Any, help: str) -> Any:
    """Return a dataclass field with its help text.

    tyro could read the help from a docstring, but only by parsing the source, which would double
    the time that `--help` takes.
    """
    return field(default=default, metadata={"help": help})


def flags_of(config: Any) -> dict[str, Any]:
    """Return every setting, keyed by its flag's name."""
    flags: dict[str, Any] = {}
    for each in fields(config):
        value = getattr(config, each.name)
        flags |= flags_of(value) if is_dataclass(value) else {_flag(each.name): value}
    return flags


def check_optional_counts(options: object, *names: str) -> None:
    for name in names:
        if (count := getattr(options, name)) is not None:
            check_count(_flag(name), count)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
