"""An expression as text that the parser reads back."""

from scenarios.language.expr import Expr, walk
from scenarios.language.operations import OPERATIONS

_COMPARED, _SUM, _PRODUCT, _NEGATED, _POWER, _ATOM = range(1, 7)
_STRENGTHS = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}  # the other signs compare


def text_of(expr: Expr) -> str:
    """Shared parts are written out each time, so this is for expressions that still name their definitions."""
    done: dict[Expr, tuple[str, int]] = {}

    def operand(node: Expr, needed: int) -> str:
        text, strength = done[node]
        return text if strength >= needed else f"({text})"

    for node in walk([expr]):
        if not node.args:
            done[node] = node.name or repr(node.value).removesuffix(".0"), _NEGATED if node.value < 0 else _ATOM
        elif len(node.args) == 2 and (sign := OPERATIONS[node.op].sign):
            strength = _STRENGTHS.get(sign, _COMPARED)
            sign = sign if strength > _SUM else f" {sign} "
            left = strength + (strength in (_COMPARED, _POWER))
            done[node] = f"{operand(node.args[0], left)}{sign}{operand(node.args[1], strength + 1)}", strength
        elif node.op == "neg":  # -a*b is the same whichever is done first
            strength = min(max(done[node.args[0]][1], _PRODUCT), _NEGATED)
            done[node] = f"-{operand(node.args[0], _PRODUCT)}", strength
        elif node.op == "where":
            condition, if_true, if_false = (operand(arg, _COMPARED) for arg in node.args)
            done[node] = f"{if_true} if {condition} else {if_false}", 0
        elif node.op == "lag":
            done[node] = f"{operand(node.args[0], _ATOM)}(t - {operand(node.args[1], _PRODUCT)})", _ATOM
        else:
            shown = node.args[:-1] if node.op == "delayed" else node.args  # without its t
            done[node] = f"{node.op}({', '.join(done[arg][0] for arg in shown)})", _ATOM
    return done[expr][0]
