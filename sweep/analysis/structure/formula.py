"""R0's closed form for people, as text and LaTeX, when it is short enough to read."""

import operator
import re
from typing import Any

from scenarios.language.expr import ONE, Expr, put_in, walk
from scenarios.language.operations import OPERATIONS
from scenarios.model.events import SCALE

_LARGEST_TREE = 600  # nodes, beyond which sympy is slow
_LONGEST_TEXT = 700  # characters, beyond which nobody would read it
_LARGEST_EXACT = 100  # larger whole numbers stay floats, so that sympy never expands a huge power


def written(expr: Expr, starred: list[str]) -> dict[str, str] | None:
    """`starred` are compartments that stand for their disease-free values."""
    import sympy

    functions = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
    operations: dict[str, Any] = functions | {"neg": operator.neg}
    for op, operation in OPERATIONS.items():
        if operation.sympy:  # under a name that sympy does not know, it is shown as it stands
            operations[op] = getattr(sympy, operation.sympy, None) or sympy.Function(operation.sympy)
    [expr] = put_in([expr], {name: ONE for name in expr.names if name.startswith(SCALE)})
    nodes = walk([expr])
    size: dict[Expr, int] = {}
    for node in nodes:
        size[node] = 1 + sum(size[arg] for arg in node.args)
        if size[node] > _LARGEST_TREE or (node.args and node.op not in operations):
            return None
    built: dict[Expr, Any] = {}
    for node in nodes:
        if node.args:
            built[node] = operations[node.op](*(built[arg] for arg in node.args))
        elif node.name:
            built[node] = sympy.Symbol(node.name + ("_star" if node.name in starred else ""))
        else:
            exact = node.value.is_integer() and abs(node.value) <= _LARGEST_EXACT
            built[node] = sympy.Integer(node.value) if exact else sympy.Float(node.value)
    # Neither rewriting expands a product, so both take time in proportion to the expression.
    best = min(
        (built[expr], sympy.factor_terms(built[expr]), sympy.together(built[expr])), key=lambda form: len(str(form))
    )
    text = sympy.sstr(best, full_prec=False).replace("**", "^")
    stars = {sympy.Symbol(f"{name}_star"): f"{{{sympy.latex(sympy.Symbol(name))}}}^*" for name in starred}
    for entry in (each for each in best.free_symbols if "[" in each.name):  # a label is text, whatever is in it
        name, _, labels = entry.name.removesuffix("_star").removesuffix("]").partition("[")
        escaped = re.sub(r"[#$%&_{}]", r"\\\g<0>", re.sub(r"[~^]", " ", labels))
        stars[entry] = f"{{{sympy.latex(sympy.Symbol(name))}}}_{{\\text{{{escaped}}}}}" + (
            "^*" if entry.name.endswith("_star") else ""
        )
    return {"text": text, "latex": sympy.latex(best, symbol_names=stars)} if len(text) <= _LONGEST_TEXT else None
