"""A model's equations and parameters as a person reads them, in a terminal or a page."""

import functools
import html
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.errors import first_few
from scenarios.language.expr import Expr
from scenarios.language.latex import escaped, latex_of
from scenarios.language.names import BRACKETS, QUOTED, base_of, canonical, display
from scenarios.language.printing import text_of
from scenarios.model.flows import Flow
from scenarios.model.reactions import sides_of, terms_of

PARAMETER_COLUMNS = ("Parameter", "Value", "Range", "Unit", "Meaning")


_SHOWN_LABELS = 24
_MOST_TYPESET = 100  # equations, past which a notebook would be slow
_SHOWN_VALUES = 6  # of a list, which must fit on a line


def printed(expression: object) -> str:
    """An expression as written, with Greek letters and multiplication dots. Labels stay as they are."""
    if isinstance(expression, list):
        return f"[{first_few(list(map(printed, expression[: _SHOWN_VALUES + 1])), _SHOWN_VALUES)}]"

    def piece(match: re.Match[str]) -> str:
        return match["kept"] or {"**": "^", "*": "·"}.get(match[0]) or display(canonical(match[0]))

    return re.sub(
        rf"(?P<kept>{BRACKETS}|{QUOTED})|\*\*?|(?<![\w.])[^\W\d]\w*", piece, " ".join(str(expression).split())
    )


@dataclass(frozen=True)
class Equation:
    left: str
    left_latex: str
    right: Any  # in the model's language, or a list of such
    remark: str = ""
    sign: str = " = "

    def __str__(self) -> str:
        return f"{self.left}{self.sign}{printed(self.right)}" + (f"   ({self.remark})" if self.remark else "")

    def latex(self, alignment: str = "") -> str:
        remark = f" \\allowbreak\\quad \\text{{({escaped(self.remark)})}}" if self.remark else ""
        return f"{self.left_latex} {alignment}{self.sign.strip()} {latex_of(self.right)}{remark}"


def stated(name: str, right: Any, remark: str = "") -> Equation:
    return Equation(printed(name), latex_of(name), right, remark)


def equations(model: Mapping[str, Any], rates: Mapping[str, Expr], is_looped: bool) -> list[Equation]:
    """`model` is the document. Where entries differ, their `rates` are shown, or if it `is_looped` the flows."""
    found = [stated(name, text) for name, text in model["definitions"].items()]
    arrows = {sides_of(key): value for key, value in model.get("flows", {}).items()}
    for base in dict.fromkeys(map(base_of, rates)):
        written = _as_written(base, model["equations"], arrows)
        if written is None and is_looped:
            written = {key: text for key, text in model["equations"].items() if base_of(canonical(key)) == base}
            own = (_flow(*ends, x) for ends, x in arrows.items() if base in _names_in(ends))
            found += [flow for flow in own if flow not in found]
        flat = {name: text_of(rate) for name, rate in rates.items() if base_of(name) == base and written is None}
        found += [
            Equation(f"d{printed(name)}/dt", f"\\frac{{d{latex_of(name)}}}{{dt}}", text)
            for name, text in (written or flat).items()
        ]
    return found


def _flow(source: str, target: str, rate: Any) -> Equation:
    ends = (latex_of(end) if end else "" for end in (source, target))
    return Equation(f"{source} → {target}".lstrip(), " \\to ".join(ends), rate, sign=": ")


def remarks(model: Mapping[str, Any], flows: Sequence[Flow], infected: Collection[str]) -> list[str]:
    """What the equations do not show."""
    infecting = {flow.reaction for flow in flows if flow.infects(infected) and not model["new_infections"]}
    keys = [" → ".join(sides_of(key)) for key in model.get("flows", ()) if key in infecting]
    return [*([f"New infections: {', '.join(keys)}"] if keys else []), *change_lines(model)]


@functools.lru_cache(2**16)  # each compartment asks about every flow
def _names_in(sides: tuple[str, str]) -> frozenset[str]:
    return frozenset(base_of(canonical(name)) for side in sides for name, _ in terms_of(side))


def _as_written(
    base: str, equations: Mapping[str, Any], arrows: Mapping[tuple[str, str], Any]
) -> dict[str, Any] | None:
    """A compartment's equations from the file's own text, or None if its flows differ by entry or have sums."""
    own = {key: text for key, text in equations.items() if base_of(canonical(key)) == base}
    sides = (terms_of(side) for ends in arrows if base in _names_in(ends) for side in ends)
    if any(sum(multiple for _, multiple in side) > 1 for side in sides):
        return None
    terms = [
        (ends, side, value)
        for side in (1, 0)
        for ends, value in arrows.items()
        if ends[side] and base_of(canonical(ends[side])) == base
    ]
    if not terms:
        return own
    key = terms[0][0][terms[0][1]]
    brackets = {canonical(end).partition("[")[2] for ends, _, _ in terms for end in ends if end}
    if own or len(brackets) > 1 or any(isinstance(value, list) for *_, value in terms):
        return None
    text = ""
    for _, is_gain, value in terms:
        is_sum = not re.fullmatch(r"[\w\s*/^.·×,]*", _without_brackets(str(value)))
        text += (" + " if is_gain else " - ") + (f"({value})" if is_sum else str(value))
    return {key: text[3:] if text.startswith(" + ") else f"-{text[3:]}"}


def _without_brackets(text: str) -> str:
    text, count = re.subn(rf"{BRACKETS}|\([^()]*\)", "", text)
    return _without_brackets(text) if count else re.sub(r"\bif\b", "?", text)


def change_lines(document: Mapping[str, Any]) -> list[str]:
    """The inputs and changes of a model or a scenario."""
    lines = [
        f"Input {printed(name)}: {len(table['times']):,} values from {table['times'][0]} to {table['times'][-1]}, "
        + ("in steps" if table["between"] == "steps" else "joined by lines")
        for name, table in document.get("inputs", {}).items()
    ]
    for change in document.get("change", []):
        opening = "First when" if change.get("once") else "When"
        words = {"at": "From t =", "when": opening, "every": "every", "until": "until", "lasts": "for"}
        timing = ", ".join(f"{word} {printed(change[key])}" for key, word in words.items() if key in change)
        lines.append(f"{timing}: " + ", ".join(f"{printed(name)} = {printed(x)}" for name, x in change["set"].items()))
    return lines


def parameter_rows(parameters: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for name, entry in parameters.items():
        bounds = [f"{sign} {entry[key]:g}" for sign, key in (("≥", "min"), ("≤", "max")) if key in entry]
        shown = name if display(name) == name else f"{name} ({display(name)})"
        rows.append((shown, _values(entry["value"]), ", ".join(bounds), entry.get("unit", ""), entry.get("label", "")))
    return rows


def _values(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{len(value['rows']):,} links" if "rows" in value else "many links"
    if np.ndim(value) > 1 or np.size(value) > _SHOWN_VALUES:
        return f"{' × '.join(map(str, np.shape(value)))} values"
    return ", ".join(printed(x) if isinstance(x, str) else f"{x:.10g}" for x in (value if np.ndim(value) else [value]))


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


def html_mathematics(shown: Iterable[Equation]) -> str:
    """The classes let a notebook's MathJax into this much of a block."""
    opening = '<div class="tex2jax_process mathjax_process" style="margin: 0.4em 0; overflow-x: auto">'
    lines = (each.latex().replace("\\allowbreak", "").replace("\\_", "_") for each in shown)  # it would print these
    return "".join(f"{opening}\\(\\displaystyle {html.escape(line)}\\)</div>" for line in lines)


def _labels(labels: Sequence[Any]) -> str:
    count = f" ({len(labels):,} labels)" if len(labels) > _SHOWN_LABELS else ""
    return first_few(list(map(str, labels)), _SHOWN_LABELS) + count


def _facts(model: Mapping[str, Any]) -> list[str]:
    start = ", ".join(f"{name} = {printed(value)}" for name, value in model["initial"].items())
    return [
        *(f"Group {name}: {_labels(labels)}" for name, labels in model.get("groups", {}).items()),
        f"Time unit: {model['time_unit']}",
        f"Infected: {', '.join(model['infected']) or 'none named'}",
        *(f"Strain {name}: {', '.join(members)}" for name, members in model.get("strains", {}).items()),
        f"Start: {start or 'all 0'}",
    ]


def model_text(model: Mapping[str, Any], lines: Sequence[str]) -> str:
    parts = [
        model["title"],
        model.get("description", "").strip(),
        "\n".join(lines),
        "\n".join(_facts(model)),
        text_table(PARAMETER_COLUMNS, parameter_rows(model["parameters"])),
    ]
    return "\n\n".join(filter(None, parts))


def model_html(model: Mapping[str, Any], shown: Sequence[Equation], further: Sequence[str]) -> str:
    as_text = [*map(str, shown[_MOST_TYPESET:]), *further]
    return html_section(
        model["title"],
        f"<p>{html.escape(model.get('description', ''))}</p>",
        html_mathematics(shown[:_MOST_TYPESET]),
        html_lines([*as_text, *_facts(model)]),
        html_table(PARAMETER_COLUMNS, parameter_rows(model["parameters"])),
    )
