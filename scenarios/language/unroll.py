"""The pass from a syntax tree to a flat expression, for one entry of the groups."""

from collections.abc import Iterator
from functools import reduce

from scenarios.errors import SweepError, quote
from scenarios.language import functions, syntax
from scenarios.language.expr import ONE, ZERO, Expr, apply, number, remainder, symbol, total, where
from scenarios.language.names import NOW
from scenarios.language.parser import parse
from scenarios.language.scope import Group, Index, Scope, index_named

COMPARE = {
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: apply("eq", a, b),
    "!=": lambda a, b: 1 - apply("eq", a, b),
}
ARITHMETIC = {"+": Expr.__add__, "-": Expr.__sub__, "*": Expr.__mul__, "/": Expr.__truediv__, "%": remainder}

_Value = Expr | Index | str  # an index or a quoted label can be compared


def unroll(node: syntax.Node, scope: Scope) -> Expr:
    """Sums are written out, and each name with its subscripts becomes one flat name, such as `I[65+]`."""
    match node:
        case syntax.Name(name, subscripts, is_current):
            if name in scope.bound and not subscripts:
                return as_number(scope.bound[name])
            scope.spend(bool(scope.bound or scope.summed))
            entry = scope.entry(name, subscripts)
            if name in scope.listed and scope.place_of(entry) is None:
                return ZERO
            return symbol(NOW + entry if is_current else entry)
        case syntax.Arithmetic(first, rest):
            expr = unroll(first, scope)
            for sign, operand in rest:
                expr = _finite(ARITHMETIC[sign](expr, unroll(operand, scope)))
            return expr
        case syntax.Number(value):
            return number(value)
        case syntax.Label(text):
            return as_number(text)
        case syntax.Call(function, arguments):
            return _finite(functions.call(function, [unroll(argument, scope) for argument in arguments]))
        case syntax.Comparison():
            values = [_operand(operand, scope) for operand in syntax.children(node)]
            links = zip(node.rest, values, values[1:], strict=False)
            return reduce(Expr.__mul__, (COMPARE[sign](*_comparable(a, b)) for (sign, _), a, b in links))
        case syntax.Logic():
            return _logic(node, scope.in_branch())
        case syntax.Conditional():
            return as_number(_conditional(node, scope))
        case syntax.Reduction(function, term, loops):
            terms = [unroll(term, each) for each in scope.each({index: scope.group(group) for index, group in loops})]
            return _finite(total(terms) if function == "sum" else functions.call(function, terms))
        case syntax.ImpliedSum(term):
            return total(unroll(term, each) for each in scope.each(*implied_groups(term, scope)))


def _operand(node: syntax.Node, scope: Scope) -> _Value:
    match node:
        case syntax.Name(name, ()) if name in scope.bound:
            return scope.bound[name]
        case syntax.Label(text):
            return text
        case syntax.Conditional():
            return _conditional(node, scope)
    return unroll(node, scope)


def _conditional(node: syntax.Conditional, scope: Scope) -> _Value:
    """A branch that an index rules out is not unrolled, since it may reach past the end of a group."""
    condition = unroll(node.condition, scope)
    if condition.op == "number":
        return _operand(node.if_false if condition is ZERO else node.if_true, scope.in_branch())
    return where(condition, unroll(node.if_true, scope), unroll(node.if_false, scope))


def _logic(node: syntax.Logic, scope: Scope) -> Expr:
    either = ZERO
    for terms in node.alternatives:
        both = ONE
        for is_negated, term in terms:
            if both is not ZERO and either is not ONE:
                value = functions.truth(unroll(term, scope))
                both = both * (1 - value if is_negated else value)
        either = both if either is ZERO else where(either, ONE, both)
    return either


def implied_groups(term: syntax.Node, scope: Scope) -> tuple[dict[str, Group], list[Group]]:
    """The groups that stand as subscripts and have no label yet, and those of the names that stand bare."""
    indexed: dict[str, Group] = {}
    bare: dict[Group, None] = {}
    for name, indices in _references(term, frozenset()):
        if indices is not None:
            indexed |= {
                each: scope.groups[each] for each in indices if each in scope.groups and each not in scope.bound
            }
        elif len(set(scope.shape(name))) < len(scope.shape(name)):
            raise SweepError(
                f"{name} has a group twice, so its sum needs indices: sum({name}[a, b] for a in … for b in …)."
            )
        else:
            bare |= dict.fromkeys(scope.shape(name))
    if not bare and not indexed:
        raise SweepError("this sum has no group to run over. Write it as sum(I) or sum(I[a] for a in age).")
    if shared := [group.name for group in bare if group in indexed.values()]:
        raise SweepError(f"in this sum, either give every name its index [{shared[0]}], or none.")
    return indexed, list(bare)


def _references(node: syntax.Node, bound: frozenset[str]) -> Iterator[tuple[str, list[str] | None]]:
    """Each name that no inner sum runs over, with the indices in its subscripts, or None if it has no brackets."""
    if isinstance(node, syntax.Name) and node.subscripts:
        indices = map(index_named, node.subscripts)
        yield node.name, [index for index in indices if index and index not in bound]
    elif isinstance(node, syntax.Name) and node.name not in bound:
        yield node.name, None
    elif isinstance(node, syntax.Reduction):
        yield from _references(node.term, bound.union(index for index, _ in node.loops))
    elif not isinstance(node, syntax.ImpliedSum):
        for child in syntax.children(node):
            yield from _references(child, bound)


def _comparable(a: _Value, b: _Value) -> tuple[Expr, Expr]:
    """Labels compare by their places in the group."""
    if isinstance(a, Index) and isinstance(b, str):
        return number(a.place), number(a.group.place_of(b))
    if isinstance(b, Index) and isinstance(a, str):
        return _comparable(b, a)[::-1]
    if isinstance(a, Index) and isinstance(b, Index) and not a.group.is_numbered:
        return number(a.place), number(a.group.place_of(b.label))
    return as_number(a), as_number(b)


def as_number(value: _Value) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Index) and not isinstance(value.label, str):
        return number(value.label)
    label = value if isinstance(value, str) else value.label
    raise SweepError(f"the label {quote(label)} is no number. Use it within brackets, or compare an index with it.")


def _finite(expr: Expr) -> Expr:
    functions.finite(expr.value)
    return expr


def expr_of(text: str) -> Expr:
    """For text that has no groups."""
    return unroll(parse(text), Scope())
