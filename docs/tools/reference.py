"""The reference page, from the commands' help and the functions' signatures and docstrings."""

import dataclasses
import functools
import inspect
import re
import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

from typer.main import get_command

import sweep
from sweep.cli import app

_SHARED_FROM = 3  # commands that have an option, for it to be described only once
_OF_EVERY_RESULT = "sections", "to_dict"
_TYPES = {
    "Dataset": "an `xarray.Dataset` of [results](results.md)",
    "DataArray": "an `xarray.DataArray` over the other axes",
    "Figure": "a Matplotlib `Figure`",
    "Path": "the path that it wrote",
    "tuple[Path, Path]": "the paths of the two files",
    "str": "text",
}
_INTRODUCTION = """# Commands and functions

`make docs` writes this page from the code. Each command calls the function beside it. It exits with 2 for bad input,
which in Python is a `sweep.SweepError`, and with 1 where it says so. A doubtful result gives a `sweep.SweepWarning`.
The result of a study prints as a table, and has `.to_dict()` and, where it has a figure, `.plot()`.
"""


def _row(parameter: Any) -> tuple[str, str]:
    """How it is written, and what it means."""
    meaning = getattr(parameter, "help", None) or ""
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper(), meaning
    if parameter.is_flag:
        return ", ".join(parameter.opts), meaning
    note = (
        " Required." if parameter.required else "" if parameter.default is None else f" Default: {parameter.default}."
    )
    return f"{', '.join(parameter.opts)} {parameter.metavar or parameter.name.upper()}", meaning + note


def _table(rows: list[tuple[str, str]]) -> str:
    cells = [(f"`{written}`".replace("|", "\\|"), meaning) for written, meaning in rows if meaning]
    return "\n".join(f"| {' | '.join(row)} |" for row in [("Written", "Meaning"), ("---", "---"), *cells]) * bool(cells)


class _Shown(str):
    """A default as it is to be read."""

    __repr__ = str.__str__


def _function(name: str) -> list[str]:
    function = getattr(sweep, name)
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty, default=_Shown("'.'") if isinstance(each.default, Path) else each.default)
        for each in signature.parameters.values()
    ]
    call = f"sweep.{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    returns = "" if inspect.isclass(function) else _returns(function)
    return [
        f"```py\n{textwrap.fill(call, 116, subsequent_indent='    ')}\n```",
        inspect.getdoc(function) or "",
        returns,
    ]


def _returns(function: Any) -> str:
    annotation = inspect.signature(function).return_annotation
    written = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    kinds = (_described(name, function.__globals__) for name in re.sub(r"[\w.]+\.", "", written).split(" | "))
    return f"Returns {'; or '.join(kinds)}."


def _described(name: str, known: dict[str, Any]) -> str:
    if name in _TYPES:
        return _TYPES[name]
    kind = known[name]
    fields = [each.name for each in dataclasses.fields(kind)]
    members = inspect.getmembers(kind)
    fields += [key for key, each in members if isinstance(each, property | functools.cached_property)]
    fields += [f"{key}()" for key, each in members if inspect.isfunction(each) and key not in _OF_EVERY_RESULT]
    listed = ", ".join(f"`{each}`" for each in fields if not each.startswith("_") and each != "title")
    return f"{'an' if name[0] in 'AEIOU' else 'a'} `{name}`, with {listed}"


def _command(name: str, command: Any, shared: list[tuple[str, str]]) -> list[str]:
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    usage = [_row(each)[0] if each.required else f"[{_row(each)[0]}]" for each in arguments]
    usage += [f"[{each.opts[0]}]" for each in command.params if _row(each) in shared and each not in arguments]
    return [
        f"## sweep {name}",
        command.help,
        f"```console\nsweep {' '.join([name, *usage])}\n```",
        _table([row for row in map(_row, command.params) if row not in shared]),
        *_function("catalogue" if name == "list" else name),
    ]


def reference() -> str:
    commands = get_command(app).commands  # type: ignore[attr-defined]
    uses = Counter(_row(parameter) for command in commands.values() for parameter in command.params)
    shared = [row for row, count in uses.items() if count >= _SHARED_FROM]
    parts = [_INTRODUCTION.strip(), "Several commands share these:", _table(shared)]
    for name, command in commands.items():
        parts += _command(name, command, shared)
    for name in (name for name in sweep.__all__ if name not in (*commands, "catalogue", "SweepError", "SweepWarning")):
        parts += [f"## sweep.{name}", *_function(name)]
    return "\n\n".join(filter(None, parts)) + "\n"
