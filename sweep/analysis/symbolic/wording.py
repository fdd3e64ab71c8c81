"""Formulas as text in the model's own language: each by itself, or together with their repeated sums named."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from scenarios.language.expr import ONE, Expr, apply, put_in, replace, symbol, walk
from scenarios.language.names import base_of
from scenarios.language.printing import text_of
from sweep.analysis.structure.rational import plus
from sweep.analysis.symbolic.sums import Sums, size_of

_LONGEST = 2500  # names and numbers, about as many as an expression of a model may have


def _leaves(tree: Any) -> Iterator[Expr]:
    if isinstance(tree, Expr):
        yield tree
    elif isinstance(tree, Mapping | list):
        for item in tree.values() if isinstance(tree, Mapping) else tree:
            yield from _leaves(item)


def _mapped(tree: Any, texts: Mapping[Expr, str | None]) -> Any:
    if isinstance(tree, Mapping):
        return {key: _mapped(item, texts) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_mapped(item, texts) for item in tree]
    return texts[tree] if isinstance(tree, Expr) else tree


def _text(expr: Expr) -> str:
    """Without the brackets that writing a sum into another has left."""
    done: dict[Expr, Expr] = {}
    for node in walk([expr]):
        args = [done[arg] for arg in node.args]
        if node.op == "add":
            done[node] = plus(*args)
        elif node.op == "neg" and args[0].op == "sub":
            done[node] = args[0].args[1] - args[0].args[0]
        else:
            done[node] = node if args == list(node.args) else apply(node.op, *args)
    return text_of(done[expr])


def in_full(sums: Sums, tree: Any, wholes: Mapping[Expr, Expr]) -> tuple[Any, bool]:
    """Nested tables and lists with each formula in the parameters alone, and whether some were too long for that."""
    exprs = list(_leaves(tree))
    opened = sums.opened(replace(exprs, wholes))
    texts = {x: _text(full) if size_of(full) <= _LONGEST else None for x, full in zip(exprs, opened, strict=True)}
    return _mapped(tree, texts), None in texts.values()


def with_names(sums: Sums, tree: Any, taken: Collection[str]) -> tuple[Any, dict[str, str]]:
    """The same with names that the model has not `taken`, and what those stand for.

    A sum that comes only once is written in, and so is a share such as 1 - p.
    """
    exprs = list(_leaves(tree))
    needed, uses = sums.needed(exprs), _uses(exprs)
    kept = []
    for name in reversed(needed):
        value = sums.definitions[name]
        is_share = value.op == "sub" and value.args[0] is ONE and size_of(value) <= 3
        is_kept = name in sums.labels or (uses[name] > 1 and not is_share)
        kept += [name] if is_kept else []
        uses.update({key: count * (1 if is_kept else uses[name]) for key, count in _uses([value]).items()})
    labels = _labels(kept[::-1], sums.labels, taken)
    values, definitions = dict[str, Expr](), dict[str, Expr]()
    for name in needed:
        [value] = put_in([sums.definitions[name]], values)
        values[name], definitions[name] = symbol(labels[name]) if name in labels else value, value
    written = put_in(exprs, values)
    texts: dict[Expr, str | None] = {x: _text(each) for x, each in zip(exprs, written, strict=True)}
    return _mapped(tree, texts), {label: _text(definitions[name]) for name, label in labels.items()}


def _uses(exprs: list[Expr]) -> Counter[str]:
    counts, uses = Counter(exprs), Counter[str]()
    for node in reversed(walk(exprs)):
        for arg in node.args:
            counts[arg] += counts[node]
        uses[node.name] += counts[node]
    return uses


def _labels(names: list[str], own: Mapping[str, str], taken: Collection[str]) -> dict[str, str]:
    numbered = [name for name in names if name not in own]
    prefixes = (prefix for length in range(1, 200) for prefix in (letter * length for letter in "kcqw"))
    prefix = next(x for x in prefixes if all(f"{x}{k + 1}" not in taken for k in range(len(numbered))))
    labels: dict[str, str] = {}
    for name in names:
        label = own[name] if name in own else f"{prefix}{numbered.index(name) + 1}"
        while base_of(label) in taken or label in labels.values():
            label = f"{base_of(label)}_ngm" if label == "R0" else f"{base_of(label)}_{label[len(base_of(label)) :]}"
        labels[name] = label
    return labels
