"""A model's equations and parameters as a person reads them, in a terminal or a page."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from scenarios.language.names import canonical, display

PARAMETER_COLUMNS = ("Parameter", "Value", "Range", "Unit", "Meaning")


def printed(expression: object) -> str:
    """An expression as written, with Greek letters and multiplication dots."""
    text = " ".join(str(expression).split()).replace("**", "^").replace("*", "·")
    return re.sub(r"(?<![\w.])[^\W\d]\w*", lambda match: display(canonical(match[0])), text)


def equation_lines(model: Mapping[str, Any]) -> list[str]:
    return [
        *(f"{display(name)} = {printed(text)}" for name, text in model["definitions"].items()),
        *(f"d{display(name)}/dt = {printed(text)}" for name, text in model["equations"].items()),
    ]


def change_lines(scenario: Mapping[str, Any]) -> list[str]:
    changes = scenario.get("change", [])
    return [
        f"From t = {printed(change['at'])}: "
        + ", ".join(f"{printed(name)} = {printed(value)}" for name, value in change["set"].items())
        for change in ([changes] if isinstance(changes, Mapping) else changes)
    ]


def parameter_rows(parameters: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for name, entry in parameters.items():
        bounds = [f"{sign} {entry[key]:g}" for sign, key in (("≥", "min"), ("≤", "max")) if key in entry]
        shown = name if display(name) == name else f"{name} ({display(name)})"
        rows.append((shown, f"{entry['value']:.10g}", ", ".join(bounds), entry.get("unit", ""), entry.get("label", "")))
    return rows


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def html_section(title: str, *parts: str) -> str:
    """A notebook block. The classes keep MathJax from reading users' dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><h4>{html.escape(title)}</h4>{"".join(parts)}</div>'


def html_heading(text: str) -> str:
    return f"<p><b>{html.escape(text)}</b></p>" if text else ""


def html_lines(lines: Iterable[str]) -> str:
    return '<pre style="white-space: pre-wrap">' + html.escape("\n".join(lines)) + "</pre>"


def _facts(model: Mapping[str, Any]) -> list[str]:
    start = ", ".join(f"{name} = {printed(value)}" for name, value in model["initial"].items())
    return [
        f"Time unit: {model['time_unit']}",
        f"Infected: {', '.join(model['infected']) or 'none named'}",
        f"Start: {start or 'all 0'}",
    ]


def model_text(model: Mapping[str, Any]) -> str:
    parts = [
        model["title"],
        model.get("description", "").strip(),
        "\n".join(equation_lines(model)),
        "\n".join(_facts(model)),
        text_table(PARAMETER_COLUMNS, parameter_rows(model["parameters"])),
    ]
    return "\n\n".join(filter(None, parts))


def model_html(model: Mapping[str, Any]) -> str:
    return html_section(
        model["title"],
        f"<p>{html.escape(model.get('description', ''))}</p>",
        html_lines([*equation_lines(model), "", *_facts(model)]),
        html_table(PARAMETER_COLUMNS, parameter_rows(model["parameters"])),
    )
