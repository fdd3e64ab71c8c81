"""A model's document as the text of a file that is pleasant to edit."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit

_ORDER = (
    "groups",
    "parameters",
    "inputs",
    "definitions",
    "flows",
    "equations",
    "initial",
    "history",
    "new_infections",
    "disease_free",
)


def to_toml(document: Mapping[str, Any], comments: list[str]) -> str:
    file = tomlkit.document()
    for comment in comments:
        for line in textwrap.wrap("".join(c if c.isprintable() else " " for c in comment), 116):
            file.add(tomlkit.comment(line))
    tables = {key: document.get(key) for key in (*_ORDER, "change", "variables")}
    for key, value in document.items():
        if key not in tables and value not in ("", []):
            file[key] = tomlkit.string(value, multiline=True) if key == "description" else value
    for key, table in tables.items():
        if table:
            file[key] = _table(table) if isinstance(table, Mapping) else tomlkit.items.AoT(list(map(_table, table)))
    return tomlkit.dumps(file)


def _table(entries: Mapping[str, Any]) -> Any:
    table = tomlkit.table()
    for name, value in entries.items():
        is_bare = name != "set" and isinstance(value, Mapping) and value.keys() == {"value"}
        table[name] = _inline(value["value"] if is_bare else value)
    return table


def _inline(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(item) for key, item in value.items()})
    return table
