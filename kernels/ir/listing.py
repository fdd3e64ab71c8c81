"""A program as text for people to read, in Python's syntax. Nothing runs it.

Only numbers, names of operations and identifiers made here reach the text, never a user's own.
"""

import keyword
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from kernels.ir import statements as ir
from kernels.ir.program import Home, Program, Type
from scenarios.language.expr import Expr, walk
from scenarios.language.operations import OPERATIONS

_COMPARED, _SUM, _PRODUCT, _NEGATED, _ATOM = range(5)
_STRENGTHS = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "//": _PRODUCT, "%": _PRODUCT}
_SIGNS = {name: each.sign for name, each in OPERATIONS.items() if each.arity == 2 and each.sign and not each.c}
_SIGNS |= {"quotient": "//", "modulo": "%"}
_INLINE_WIDTH = 60  # characters. A longer expression gets a name.


def listing(program: Program, temporaries: Collection[str] = ()) -> str:
    """With more than one lane, `lane.x` is a variable of each point, and `tile.x` is one that they share."""
    return _Listing(program, temporaries).text()


class _Identifiers:
    """Unique, valid, and as near the modeller's names as that allows."""

    def __init__(self) -> None:
        self._taken = {*keyword.kwlist, *OPERATIONS, "tile", "range"}
        self._repeats: Counter[str] = Counter()
        self._given: dict[str, str] = {}

    def fresh(self, wanted: str) -> str:
        base = name = re.sub(r"[^A-Za-z0-9_]", "u", re.sub(r"[ [,.-]", "_", re.sub(r"[]@]", "", wanted)))
        while name in self._taken:
            self._repeats[base] += 1
            name = f"{base}_{self._repeats[base]}"
        self._taken.add(name)
        return name

    def of(self, variable: str) -> str:
        """The same identifier each time."""
        if variable not in self._given:
            self._given[variable] = self.fresh(variable)
        return self._given[variable]


class _Listing:
    def __init__(self, program: Program, temporaries: Collection[str]) -> None:
        self.program, self.names = program, _Identifiers()
        indices = (each.index.name for each in ir.nested([*program.body]) if isinstance(each, ir.For))
        self.bare = {*temporaries, *indices, ir.LANE.name, *program.arguments}
        self.names.of(ir.LANE.name)
        self.lines: list[str] = []
        self.depth = 0

    def text(self) -> str:
        for kind in (Type.FLOAT32, Type.INTEGER):
            if names := [self.names.of(name) for name, each in self.program.variables.items() if each.type is kind]:
                declaration = f"{kind.value}: {', '.join(names)}"
                self.lines += textwrap.wrap(declaration, 118, initial_indent="# ", subsequent_indent="#   ")
        for name, routine in self.program.routines.items():
            self.lines += ["", ""]
            self._block(f"def {name}(source, target):", routine)
        self.lines += ["", ""]
        self._block(f"def kernel({', '.join(map(self.names.of, self.program.arguments))}):", self.program.body)
        return "\n".join(self.lines).strip()

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    def _block(self, header: str, body: Sequence[ir.Statement]) -> None:
        self.line(header)
        self.depth, before = self.depth + 1, len(self.lines)
        for statement in body:
            self._statement(statement)
        if len(self.lines) == before:
            self.line("pass")
        self.depth -= 1

    def _statement(self, statement: ir.Statement) -> None:
        if isinstance(statement, ir.Assign) and not statement.values:
            return
        if comment := getattr(statement, "comment", ""):
            self.line(f"# {comment}" if comment.endswith("?") else f"# {comment}.")
        match statement:
            case ir.Assign():
                self._assign(statement)
            case ir.If(_, condition, body):
                self._block(f"if {self._texts([condition])[0]}:", body)
            case ir.While(_, condition, body):
                self._block(f"while {self._texts([condition], is_inline=True)[0]}:", body)
            case ir.For(index, start, stop, body):
                self._block("for {} in range({}, {}):".format(*self._texts([index, start, stop])), body)
            case ir.EachEntry(count, body):
                self._block(f"for entry in range({count}):", body)
            case ir.Lanes(body):
                self._block("for lane in vectors(tile):", body)
            case ir.EachLane(count, body):
                self._block(f"for lane in range({self._texts([count])[0]}):", body)
            case ir.Call(routine, source, target):
                self.line("{}({}, {})".format(routine, *self._texts([source.symbol, target.symbol])))
            case ir.Reduce(target, reduction, value):
                self.line("{1} = {0}({2} for lane in tile)".format(reduction, *self._texts([target, value])))
            case ir.CopyLanes(target, source):
                self.line("copy_lanes({}, {})".format(*self._texts([target, source])))
            case ir.SaveUntil(values, _, until):
                self.line(f"for {self.variable('@saved time')} in stops_before({self._texts([until])[0]}):")
                self.depth += 1
                self.line(f"save({', '.join(self._texts(values))})")
                self.depth -= 1

    def _assign(self, statement: ir.Assign) -> None:
        """All the values read the old ones, so a target that a later one reads is given a name before it changes."""
        last_reader: dict[Expr, Expr] = {}
        for target, value in statement.values.items():
            new = [node for node in walk([value], last_reader.__contains__) if node not in last_reader]
            last_reader |= dict.fromkeys([value, *(arg for node in new for arg in node.args)], target)
        printer = _Printer(self, statement.values.values(), statement.labels)
        for target, value in statement.values.items():
            text, [target_text] = printer.text(value), self._texts([target])
            if last_reader.get(target, target) is not target:
                printer.name(target, f"{ir.variable_of(target)} old")
            self.line(f"{target_text} = {text}")

    def _texts(self, roots: Sequence[Expr], is_inline: bool = False) -> list[str]:
        return list(map(_Printer(self, roots, {}, is_inline).text, roots))

    def variable(self, name: str) -> str:
        if self.program.lanes == 1 or name in self.bare or name not in self.program.variables:
            return self.names.of(name)
        return f"{'tile' if self.program.variables[name].home is Home.TILE else 'lane'}.{self.names.of(name)}"


class _Printer:
    """Gives a line of its own to what is shared, labelled or long, unless all must be `inline`."""

    def __init__(self, out: _Listing, roots: Iterable[Expr], labels: Mapping[Expr, str], is_inline: bool = False):
        self.out, self.labels, self.is_inline = out, labels, is_inline
        self.uses = Counter([*roots, *(arg for node in walk(roots) for arg in node.args)])
        self.done: dict[Expr, tuple[str, int]] = {}

    def text(self, root: Expr) -> str:
        for node in walk([root], self.done.__contains__):
            if node not in self.done:
                text, _ = self.done[node] = self._node(node)
                is_worth_a_name = self.uses[node] > 1 or node in self.labels or len(text) > _INLINE_WIDTH
                if is_worth_a_name and node.args and node.op not in ("element", "range") and not self.is_inline:
                    self.name(node, self.labels.get(node, "x"))
        return self.done[root][0]

    def name(self, node: Expr, wanted: str) -> None:
        text, name = self.done.get(node, self._node(node))[0], self.out.names.fresh(wanted)
        self.out.line(f"{name} = {text}")
        self.done[node] = name, _ATOM

    def _operand(self, node: Expr, needed: int = _COMPARED) -> str:
        self.text(node)
        text, strength = self.done[node]
        return text if strength >= needed else f"({text})"

    def _node(self, node: Expr) -> tuple[str, int]:
        if node.name:
            return self.out.variable(node.name), _ATOM
        if node.op in ("array", "indices"):
            return f"{'constants' if node.op == 'array' else 'indices'}({len(node.data)})", _ATOM
        if node.op == "range":
            return f"{node.args[0].value:.0f}:{node.args[0].value + node.args[1].value:.0f}", _ATOM
        if not node.args:
            return repr(node.value).removesuffix(".0"), _NEGATED if node.value < 0 else _ATOM
        if node.op in _SIGNS:
            strength = _STRENGTHS.get(_SIGNS[node.op], _COMPARED)
            # The right operand keeps its brackets: floating-point sums and products do not associate.
            left, right = self._operand(node.args[0], max(strength, _SUM)), self._operand(node.args[1], strength + 1)
            return f"{left} {_SIGNS[node.op]} {right}", strength
        if node.op == "neg":
            return f"-{self._operand(node.args[0], _ATOM)}", _NEGATED
        operands = list(map(self._operand, node.args))
        if node.op == "element":
            return f"{operands[0]}[{', '.join(operands[1:])}]", _ATOM
        return f"{node.op}({', '.join(operands)})", _ATOM
