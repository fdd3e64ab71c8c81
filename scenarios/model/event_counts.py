"""Finding the flows' rates within a total or an equation, so that a random run can count their events instead."""

from functools import cached_property

import numpy as np

from scenarios.language.algebra import directional_derivatives
from scenarios.language.arrays import Sizes
from scenarios.language.expr import ZERO, Expr, apply, put_in, symbol, total, walk
from scenarios.language.terms import Sum, multiplied_out
from scenarios.model.model import Model

# The operands in which each operation is linear.
_LINEAR = {"add": (0, 1), "sub": (0, 1), "neg": (0,), "where": (1, 2), "take": (0,), "sum_by": (0,)}
_PRODUCTS = {"mul": (0, 1), "div": (0,), "contract": (1,)}  # as long as the other has no compartment


def events_of(place: int) -> Expr:
    """How many a flow has had, in one jump."""
    return symbol(f"@events {place + 1}")


class EventCounts:
    def __init__(self, model: Model, sizes: Sizes) -> None:
        self.model, self.flows, self.sizes = model, model.flows_by_event, sizes
        self.rates = put_in((flow.rate for flow in self.flows), model.definitions)
        self._found: dict[Expr, Expr | None] = {}

    def split(self, root: Expr, named_only: bool = False) -> tuple[Expr, Expr]:
        """What is left to integrate, and what events add. With `named_only`, only definitions stand for events."""
        defined = set(self.model.definitions.values())

        def events(node: Expr) -> Expr | None:
            is_meant = node in defined or not (named_only or self._is_constant(node))
            return self._events(node) if is_meant and (node is root or node.op != "number") else None

        marked: dict[Expr, Expr] = {}
        for node in walk([root], lambda node: events(node) is not None or not self._linear_in(node)):
            marked[node] = events(node) or self._with_marked_operands(node, marked)
        counted = {name: symbol(name) for name in marked[root].names - root.names}
        [rest] = put_in([marked[root]], dict.fromkeys(counted, ZERO))
        return rest, directional_derivatives([marked[root]], counted)[0]

    def _is_constant(self, node: Expr) -> bool:
        return node.names.isdisjoint(self.model.equations)

    def _linear_in(self, node: Expr) -> tuple[int, ...]:
        in_product = (place for place in _PRODUCTS.get(node.op, ()) if self._is_constant(node.args[1 - place]))
        return _LINEAR.get(node.op) or tuple(in_product)

    def _with_marked_operands(self, node: Expr, marked: dict[Expr, Expr]) -> Expr:
        places = [place for place in self._linear_in(node) if marked[node.args[place]] is not node.args[place]]
        places = places[:1] if node.op in _PRODUCTS else places
        return apply(node.op, *(marked[x] if k in places else x for k, x in enumerate(node.args))) if places else node

    def _events(self, node: Expr) -> Expr | None:
        """Those of the flows whose rates add up to it, if there is just one such set."""
        if node not in self._found:
            is_stock = all(part.name in self.model.equations or part.op == "add" for part in walk([node]))
            places = [] if is_stock or node.op == "indices" else self._naming(node) or self._adding_up_to(node)
            self._found[node] = total(map(events_of, places)) if places else None
        return self._found[node]

    def _naming(self, node: Expr) -> list[int]:
        places = [k for k, flow in enumerate(self.flows) if flow.rate.name and self.rates[k] is node]
        return places if len(places) == 1 and self.flows[places[0]].size == self.sizes(node) else []

    @cached_property
    def _terms(self) -> list[Sum]:
        return list(map(multiplied_out, self.rates))

    def _adding_up_to(self, node: Expr) -> list[int]:
        wanted = multiplied_out(node)
        alike = [k for k, flow in enumerate(self.flows) if flow.size == self.sizes(node)]
        terms, places = dict.fromkeys(wanted), list[int]()
        while more := [k for k in alike if k not in places and not terms.keys().isdisjoint(self._terms[k])]:
            places += more
            terms |= dict.fromkeys(term for k in more for term in self._terms[k])
        if not places:
            return []
        matrix = np.array([[self._terms[k].get(term, 0) for k in places] for term in terms])
        amounts = np.array([wanted.get(term, 0) for term in terms])
        shares, _, rank, _ = np.linalg.lstsq(matrix, amounts)
        is_taken = shares > 0.5
        is_sum = rank == len(places) and np.allclose(
            matrix @ is_taken, amounts, rtol=1e-12, atol=1e-14 * abs(amounts).max()
        )
        return np.array(places)[is_taken].tolist() if is_sum else []
