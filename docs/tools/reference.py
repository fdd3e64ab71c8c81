"""The reference page, from the commands' help and the functions' signatures and docstrings."""

import inspect
import textwrap
from collections import Counter
from typing import Any

from typer.main import get_command

import sweep
from sweep.cli import app

_SHARED_FROM = 3  # commands that have an option, for it to be described only once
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


def _function(name: str) -> list[str]:
    function = getattr(sweep, name)
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    call = f"sweep.{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    return [f"```py\n{textwrap.fill(call, 116, subsequent_indent='    ')}\n```", inspect.getdoc(function) or ""]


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
