"""A model's formulas, gathered from their derivation: as text for programs, and in the order of a paper for people."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from scenarios.language.latex import latex_of, name_latex
from scenarios.language.names import BRACKETS, base_of
from scenarios.model.chains import is_hidden, visible
from scenarios.model.display import Equation, printed, stated
from sweep.analysis.structure.rational import NoFormulaError
from sweep.analysis.symbolic import wording
from sweep.analysis.symbolic.derivation import Derivation
from sweep.studies.results import Section

PARTS = {
    "disease_free": "the disease-free state",
    "F": "F",
    "V": "V",
    "next_generation": "the next-generation matrix",
    "R0": "R0",
    "indices": "the indices",
    "jacobian": "the Jacobian",
    "endemic": "the endemic state",
}
_ONLY_NAMED = "Some formulas are too long to write without names for their sums. They are under `named`."


@dataclass(frozen=True)
class Matrix:
    name: str
    name_latex: str
    labels: list[str]
    rows: list[list[str]]

    def entries(self) -> list[Equation]:
        """Those that are not 0."""
        name = f"({self.name_latex})" if "_" in self.name_latex else self.name_latex
        return [
            Equation(f"{self.name}[{i}, {j}]", f"{name}_{{{latex_of(i)},{latex_of(j)}}}", x)
            for i, row in zip(self.labels, self.rows, strict=True)
            for j, x in zip(self.labels, row, strict=True)
            if x != "0"
        ]


@dataclass
class Block:
    heading: str
    preface: str
    items: list[Equation | Matrix]
    where: list[Equation] = field(default_factory=list)  # the names that it is the first to use

    def lines(self) -> list[Equation]:
        return [line for item in self.items for line in (item.entries() if isinstance(item, Matrix) else [item])]

    def section(self) -> Section:
        rows = [self.preface, *self.lines(), "where" if self.where else "", *self.where]
        return Section(self.heading, list(filter(None, rows)))


def r0_formula(derivation: Derivation) -> dict[str, str]:
    """As text and as LaTeX, in the parameters alone."""
    text, _ = wording.in_full(derivation.sums, derivation.root().whole, {})
    if text is None:
        raise NoFormulaError("it is too long to write without names for its sums, which --formulas gives")
    return {"text": text, "latex": latex_of(text)}


def r0_with_names(derivation: Derivation) -> Block:
    tree = dict.fromkeys(PARTS) | {"R0": derivation.root().name, "routes": derivation.root().routes}
    named, definitions = wording.with_names(derivation.sums, tree, _taken(derivation))
    return blocks({"named": named | {"where": definitions}})[0]


def _taken(derivation: Derivation) -> set[str]:
    model = derivation.dynamics.scenario.model
    others = (name for name in model.definitions if base_of(name) not in map(base_of, derivation.totals))
    return set(map(base_of, [*model.parameters, *others, *model.equations, *model.inputs]))


def none_because(reason: str) -> dict[str, Any]:
    return dict.fromkeys(PARTS) | {"named": None, "left_out": dict.fromkeys(PARTS, reason), "notes": []}


def gathered(derivation: Derivation) -> dict[str, Any]:
    """Each formula stands alone, in the parameters. Under `named` are the same again, with names for repeated sums."""
    tree, left_out = _derived(derivation)
    if not any(tree.values()):
        return none_because("") | {"left_out": left_out}
    sums = derivation.sums
    wholes = {} if "R0" in left_out else {derivation.root().name: derivation.root().whole}
    in_full, is_cut = wording.in_full(sums, tree, wholes)
    named, definitions = wording.with_names(sums, tree, _taken(derivation))
    notes = [*derivation.remarks, *([_ONLY_NAMED] if is_cut else [])]
    return {**in_full, "named": named | {"where": definitions}, "left_out": left_out, "notes": notes}


def _derived(derivation: Derivation) -> tuple[dict[str, Any], dict[str, str]]:
    """In the order in which a paper names its sums."""

    def disease_free() -> dict[str, Any]:
        return {"disease_free": visible(derivation.disease_free()), "conditions": derivation.conditions()}

    def matrices() -> dict[str, Any]:
        return dict(zip(("infected", "F", "V"), derivation.matrices(), strict=True))

    def next_generation() -> dict[str, Any]:
        names, matrix = derivation.next_generation()
        shown = [f"delay{k + 1}" if is_hidden(name) else name for k, name in enumerate(names)]
        return {"next_generation": {"compartments": shown, "matrix": matrix}}

    def jacobian() -> dict[str, Any]:
        found: dict[str, Any] = dict(zip(("compartments", "matrix"), derivation.jacobian(), strict=True))
        try:
            return {"jacobian": found | {"disease_free": derivation.jacobian_without_disease()}}
        except NoFormulaError:
            return {"jacobian": found | {"disease_free": None}}

    parts: dict[tuple[str, ...], Callable[[], Mapping[str, Any]]] = {
        ("disease_free",): disease_free,
        ("F", "V"): matrices,
        ("next_generation",): next_generation,
        ("R0",): lambda: {"R0": derivation.root().name, "routes": derivation.root().routes},
        ("indices",): lambda: {"indices": derivation.indices()},
        ("jacobian",): jacobian,
        ("endemic",): lambda: {"endemic": dict(vars(derivation.endemic()))},
    }
    tree, left_out = dict[str, Any](), dict[str, str]()
    for keys, part in parts.items():
        try:
            tree |= part()
        except NoFormulaError as error:
            tree |= dict.fromkeys(keys)
            left_out |= dict.fromkeys(keys, str(error))
    return tree, left_out


def omissions(formulas: Mapping[str, Any]) -> list[str]:
    """A sentence for each reason."""
    by_reason: dict[str, list[str]] = {}
    for key, reason in formulas["left_out"].items():
        by_reason.setdefault(reason, []).append(PARTS[key])
    return [
        f"There is no formula{'' if len(parts) == len(PARTS) else ' for ' + ', '.join(parts)}, since {reason}."
        for reason, parts in by_reason.items()
    ]


def blocks(formulas: Mapping[str, Any]) -> list[Block]:
    if not (named := formulas["named"]):
        return []
    waiting, found = dict(named["where"]), []
    for block in _blocks(named):
        own = {line.left for line in block.lines()}
        waiting = {name: x for name, x in waiting.items() if printed(name) not in own}
        used = _names_in(" ".join(line.right for line in block.lines()))
        for name in reversed(waiting):
            used |= _names_in(waiting[name]) if name in used else set()
        block.where = [stated(name, waiting.pop(name)) for name in list(waiting) if name in used]
        found.append(block)
    return found


def _names_in(text: str) -> set[str]:
    return set(re.findall(rf"\w+(?:{BRACKETS})?", text))


def _marked(name: str, mark: str, right: str) -> Equation:
    return Equation(f"{printed(name)}{'*' if mark == '*' else '⁰'}", f"{{{latex_of(name)}}}^{{{mark}}}", right)


def _blocks(named: Mapping[str, Any]) -> Iterator[Block]:
    if state := named["disease_free"]:
        lines: list[Equation | Matrix] = [_marked(name, "0", x) for name, x in state.items() if x != "0"]
        lines += [Equation("0", "0", x, "as it must be for an equilibrium") for x in named["conditions"]]
        empty = ", ".join(name for name, x in state.items() if x == "0")
        yield Block("Disease-free state", f"Empty: {empty}." if empty else "", lines)
    if named["F"]:
        order = f"Rows and columns are in the order {', '.join(named['infected'])}."
        matrices = [Matrix(key, key, named["infected"], named[key]) for key in ("F", "V")]
        yield Block("New infections F and transitions V", order, [*matrices])
    if name := named["R0"]:
        routes = [stated(x, named["where"][x], f"through {key}") for key, x in named["routes"].items()]
        yield Block("Basic reproduction number", "", [stated(name, named["where"][name]), *routes])
    elif generations := named["next_generation"]:
        matrix = Matrix("K", "K", generations["compartments"], generations["matrix"])
        order = f"Rows and columns are in the order {', '.join(matrix.labels)}."
        yield Block("Basic reproduction number", f"R0 is the largest eigenvalue of K. {order}", [matrix])
    if indices := named["indices"]:
        lines = [Equation(f"Υ({printed(p)})", f"\\Upsilon_{{{latex_of(p)}}}", x) for p, x in indices.items()]
        yield Block(
            "Sensitivity indices of R0",
            "Each is the change of R0 in per cent, for a rise of 1% in the parameter.",
            lines,
        )
    if jacobian := named["jacobian"]:
        labels, free = jacobian["compartments"], jacobian["disease_free"]
        preface = f"Rows and columns are in the order {', '.join(labels)}." + " J0 is J without disease." * bool(free)
        both = [Matrix("J", "J", labels, jacobian["matrix"]), *([Matrix("J0", "J_0", labels, free)] if free else [])]
        yield Block("Jacobian", preface, [*both])
    if named["endemic"]:
        yield _endemic_block(**named["endemic"], taken=named["where"])


def _endemic_block(variable: str, polynomial: list[str], state: Mapping[str, str], taken: Mapping[str, str]) -> Block:
    lines: list[Equation | Matrix] = [_marked(name, "*", x) for name, x in state.items() if x != name]
    if len(polynomial) == 2:
        return Block("Endemic state", "", lines)
    used = _names_in(" ".join([variable, *polynomial, *state.values(), *taken.values()]))
    powers = range(len(polynomial) - 1, -1, -1)
    letter = next(x for x in ("a", "b", "p", "q", "coefficient") if used.isdisjoint(f"{x}{k}" for k in powers))
    terms = (f"{letter}{k}" + ("", f"*{variable}", f"*{variable}^{k}")[min(k, 2)] for k in powers)
    coefficients = [
        Equation(f"{letter}{k}", name_latex(f"{letter}{k}"), x) for k, x in zip(powers, polynomial, strict=True)
    ]
    preface = f"{variable} is a root of this polynomial, at which no compartment is negative."
    return Block("Endemic state", preface, [Equation("0", "0", " + ".join(terms)), *coefficients, *lines])
