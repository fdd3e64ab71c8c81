"""Printing expressions as straight-line Python for numba.

Only numbers, operations from a fixed table and identifiers made here reach the source, never a user's text.
"""

import keyword
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from kernels.step import Phase
from scenarios.expr import COMPARISONS, Expr, walk

FUNCTIONS = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "fma", "turn")}
FUNCTIONS |= {"abs": "fabs", "min": "minimum", "max": "maximum", "pow": "power"}
IMPORTED = sorted([*FUNCTIONS.values(), "where", "has_turned", "float32", "float64", "inf", "nan"])

_INFIX = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2)}
_SIGNS = {"lt": "<", "le": "<=", "eq": "=="}
_NEGATION, _ATOM = 3, 4
_INLINE_WIDTH = 60


@dataclass(frozen=True)
class Place:
    """Where a slot lives, as source text."""

    text: str
    dtype: str = "float64"
    steady: bool = False  # a local variable that no phase overwrites, so it can be read in place


class Writer:
    """Lines of source, with identifiers that are unique, valid, and as near the modeller's as that allows."""

    def __init__(self, reserved: str, precision: str = "float64") -> None:
        self.lines: list[str] = []
        self.precision = precision
        self._depth = 0
        self._taken = {*reserved.split(), *IMPORTED, *keyword.kwlist, "range", "min", "np"}
        self._repeats: Counter[str] = Counter()

    def identifier(self, wanted: str) -> str:
        base = name = re.sub(r"[^A-Za-z0-9_]", "u", wanted.replace("@", ""))
        while name in self._taken:
            self._repeats[base] += 1
            name = f"{base}_{self._repeats[base]}"
        self._taken.add(name)
        return name

    def line(self, *lines: str) -> None:
        self.lines += ["    " * self._depth + line if line else "" for line in lines]

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.line(header)
        self._depth += 1
        before = len(self.lines)
        yield
        if len(self.lines) == before:
            self.line("pass")
        self._depth -= 1

    def source(self) -> str:
        return "\n".join(self.lines) + "\n"

    def phase(self, phase: Phase, place: Callable[[str], Place], known: Mapping[Expr, str] | None = None) -> None:
        """Print the assignments. `known` holds the identifiers of subexpressions that are computed already."""
        printer = _Printer(self, phase, place, known or {})
        read = {node.name: node for node in printer.uses if node.name}
        for slot, expr in phase.assignments:
            text = printer.text(expr)
            if slot is None or (expr.name == slot):
                continue
            if slot in read:
                printer.text(read[slot])  # load the old value before it is overwritten
            target = place(slot)
            self.line(f"{target.text} = {_cast(text, printer.dtype, target.dtype)}")

    def computed(self, name: str, exprs: Iterable[Expr], place: Callable[[str], Place]) -> dict[Expr, str]:
        """Compute the expressions into local variables, in float64."""
        exprs = list(exprs)
        printer = _Printer(self, Phase(name, [(None, expr) for expr in exprs], labels=dict.fromkeys(exprs, "x")), place, {})
        return {expr: printer.text(expr) for expr in exprs}


def _cast(text: str, have: str, want: str) -> str:
    return text if have == want else f"{want}({text})"


class _Printer:
    """Names what is shared, labelled or long, and writes the rest in line."""

    def __init__(self, writer: Writer, phase: Phase, place: Callable[[str], Place], known: Mapping[Expr, str]) -> None:
        self.writer, self.phase, self.place = writer, phase, place
        self.dtype = "float64" if phase.wide else writer.precision
        self.done = {node: (text, _ATOM) for node, text in known.items()}
        nodes = walk(phase.exprs, known.__contains__)
        self.uses = Counter([*phase.exprs, *(arg for node in nodes if node not in known for arg in node.args)])
        self.conditions: dict[Expr, str] = {}

    def text(self, root: Expr) -> str:
        for node in walk([root], self.done.__contains__):
            if node not in self.done:
                self.done[node] = self._leaf(node) if not node.args else self._named(node, *self._operation(node))
        return self.done[root][0]

    def _leaf(self, node: Expr) -> tuple[str, int]:
        if not node.name:
            return _cast(repr(node.value), "float64", self.dtype), _NEGATION if math.copysign(1, node.value) < 0 else _ATOM
        place = self.place(node.name)
        text = _cast(place.text, place.dtype, self.dtype)
        return (text if place.steady else self._assign(node.name, text)), _ATOM

    def _assign(self, label: str, text: str) -> str:
        name = self.writer.identifier(f"{label}_{self.phase.name}" if self.phase.name else label)
        self.writer.line(f"{name} = {text}")
        return name

    def _named(self, node: Expr, text: str, strength: int) -> tuple[str, int]:
        shared = self.uses[node] > 1 and node.op not in COMPARISONS
        if shared or node in self.phase.labels or len(text) > _INLINE_WIDTH:
            return self._assign(self.phase.labels.get(node, "x"), text), _ATOM
        return text, strength

    def _operand(self, node: Expr, needed: int) -> str:
        text, strength = self.done[node]
        return text if strength >= needed else f"({text})"

    def _operation(self, node: Expr) -> tuple[str, int]:
        args = [self.done[arg][0] for arg in node.args]
        if node.op in _INFIX:
            sign, strength = _INFIX[node.op]
            # The right operand keeps its brackets: floating-point sums and products do not associate.
            return f"{self._operand(node.args[0], strength)} {sign} {self._operand(node.args[1], strength + 1)}", strength
        if node.op == "neg":
            return f"-{self._operand(node.args[0], _ATOM)}", _NEGATION
        if node.op in COMPARISONS:
            self.conditions[node] = f"{args[0]} {_SIGNS[node.op]} {args[1]}"
            return f"{self.dtype}({self.conditions[node]})", _ATOM
        if node.op == "where":
            return f"where({self.conditions.get(node.args[0], args[0] + ' != 0')}, {args[1]}, {args[2]})", _ATOM
        return f"{FUNCTIONS[node.op]}({', '.join(args)})", _ATOM
