"""Printing phases as straight-line Python.

Only numbers, operations from a fixed table and identifiers made here reach the source, never a user's text.
"""

import keyword
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

from kernels.phases import Phase
from scenarios.language.expr import Expr, walk
from scenarios.language.operations import COMPARISONS

FUNCTIONS = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "fma", "turn", "has_turned")}
FUNCTIONS |= {name: name for name in ("rough_power", "floor", "atan", "log2", "log10")}
FUNCTIONS |= {"abs": "fabs", "min": "minimum", "max": "maximum", "pow": "power"}
IMPORTED = sorted([*FUNCTIONS.values(), "where", "lookup", "float32", "float64", "inf", "nan"])

_INFIX = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2)}
_SIGNS = {"lt": "<", "le": "<=", "eq": "=="}
_NEGATION, _ATOM = 3, 4
_INLINE_WIDTH = 60


@dataclass(frozen=True)
class Place:
    """Where a slot lives, as source text."""

    text: str
    dtype: str = "float64"
    steady: bool = False  # never overwritten while in use, so it can be read in place
    label: str = ""  # for a variable that holds its value, if the slot's own name would say little


def entry_label(vector: str, index: str, states: Sequence[str]) -> str:
    """A name for an entry of a vector that says which state it is."""
    return f"{vector}_i" if index == "i" else f"{states[int(index)]}_{vector}"


class Identifiers:
    """Identifiers that are unique, valid, and as near the modeller's names as that allows."""

    def __init__(self, reserved: str = "") -> None:
        self._taken = {*reserved.split(), *IMPORTED, *keyword.kwlist}
        self._repeats: Counter[str] = Counter()
        self._given: dict[str, str] = {}

    def fresh(self, wanted: str) -> str:
        base = name = re.sub(r"[^A-Za-z0-9_]", "u", re.sub(r"[ [,.-]", "_", re.sub(r"[]@]", "", wanted)))
        while name in self._taken:
            self._repeats[base] += 1
            name = f"{base}_{self._repeats[base]}"
        self._taken.add(name)
        return name

    def of(self, slot: str) -> str:
        """The same identifier each time."""
        if slot not in self._given:
            self._given[slot] = self.fresh(slot)
        return self._given[slot]


class Writer:
    """Lines of source. `guard` heads a block that runs on a condition, and `each` a loop of `i` over the states."""

    def __init__(self, precision: str, guard: str, each: str = "") -> None:
        self.lines: list[str] = []
        self.precision, self.guard, self.each = precision, guard, each
        self.locals = Identifiers()
        self.tables: Mapping[Expr, int] = {}  # where each starts in `table_source`
        self.table_source = ""
        self._depth = 0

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

    def condition(self, condition: Expr, place: Callable[[str], Place]) -> str:
        """Its text, after any lines that it needs."""
        printer = _Printer(self, Phase("", [("", condition)], wide=condition.op in COMPARISONS), place)
        text = printer.text(condition)
        return printer.conditions.get(condition, text)

    def guarded(self, condition: Expr | None, place: Callable[[str], Place]) -> AbstractContextManager[None]:
        return nullcontext() if condition is None else self.block(self.guard.format(self.condition(condition, place)))

    def comment(self, name: str) -> None:
        if name:
            self.line(f"# {name}" + "." * (not name.endswith("?")))

    def phases(self, phases: Iterable[Phase], place: Callable[[str], Place]) -> None:
        for phase in (phase for phase in phases if phase.assignments):
            self.comment(phase.name)
            with self.guarded(phase.only, place), self.block(self.each) if phase.each else nullcontext():
                self._assign(phase, place)

    def _assign(self, phase: Phase, place: Callable[[str], Place]) -> None:
        printer = _Printer(self, phase, place)
        read = {node.name: node for node in printer.uses if node.name}
        for slot, expr in phase.assignments:
            if slot == expr.name:
                continue
            text = printer.text(expr)
            if slot in read:
                printer.text(read[slot])  # load the old value before it is overwritten
            # A bare number would be Python's own in CUDA's simulator, and raise on a division by 0.
            have = printer.dtype if expr.names else ""
            self.line(f"{place(slot).text} = {_cast(text, have, place(slot).dtype)}")


def _cast(text: str, have: str, want: str) -> str:
    return text if have == want else f"{want}({text})"


class _Printer:
    """Names what is shared, labelled or long, and writes the rest in line."""

    def __init__(self, writer: Writer, phase: Phase, place: Callable[[str], Place]) -> None:
        self.writer, self.phase, self.place = writer, phase, place
        self.dtype = "float64" if phase.wide else writer.precision
        self.done: dict[Expr, tuple[str, int]] = {}
        self.uses = Counter([*phase.exprs, *(arg for node in walk(phase.exprs) for arg in node.args)])
        self.conditions: dict[Expr, str] = {}

    def text(self, root: Expr) -> str:
        for node in walk([root], self.done.__contains__):
            if node not in self.done:
                self.done[node] = self._leaf(node) if not node.args else self._named(node, *self._operation(node))
        return self.done[root][0]

    def _leaf(self, node: Expr) -> tuple[str, int]:
        if node.op == "table":
            return f"{self.writer.table_source}, {self.writer.tables[node]}, {len(node.data)}", _ATOM
        if not node.name:
            return _cast(repr(node.value), "float64", self.dtype), _NEGATION if math.copysign(
                1, node.value
            ) < 0 else _ATOM
        place = self.place(node.name)
        text = _cast(place.text, place.dtype, self.dtype)
        return (text if place.steady else self._assign(place.label or node.name, text)), _ATOM

    def _assign(self, label: str, text: str) -> str:
        name = self.writer.locals.fresh(label)
        self.writer.line(f"{name} = {text}")
        return name

    def _named(self, node: Expr, text: str, strength: int) -> tuple[str, int]:
        worth_a_name = self.uses[node] > 1 or node in self.phase.labels or len(text) > _INLINE_WIDTH
        if worth_a_name and node.op not in COMPARISONS:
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
            return (
                f"{self._operand(node.args[0], strength)} {sign} {self._operand(node.args[1], strength + 1)}",
                strength,
            )
        if node.op == "neg":
            return f"-{self._operand(node.args[0], _ATOM)}", _NEGATION
        if node.op in COMPARISONS:
            self.conditions[node] = f"{args[0]} {_SIGNS[node.op]} {args[1]}"
            return f"{self.dtype}({self.conditions[node]})", _ATOM
        if node.op == "where":
            condition = self.conditions.get(node.args[0]) or f"{args[0]} != {_cast('0.0', 'float64', self.dtype)}"
            return f"where({condition}, {args[1]}, {args[2]})", _ATOM
        if node.op == "lookup":
            return _cast(f"lookup({args[0]}, {_cast(args[1], self.dtype, 'float64')})", "float64", self.dtype), _ATOM
        return f"{FUNCTIONS[node.op]}({', '.join(args)})", _ATOM
