"""Derivatives of arrays at one point, as scipy's sparse matrices, and which entries depend on each other at all."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.array_numerics import matrix_of, with_rows
from scenarios.language.arrays import Sizes, terms_in, values_of
from scenarios.language.expr import ONE, ZERO, Expr, dependents
from scenarios.language.operations import ARRAY_OPERATIONS, OPERATIONS


class TooDenseError(SweepError):
    """A sum over all places, or a table with no gaps, links every pair of them."""


class Jacobian:
    """Of some arrays, one below the other, by the entries of some names, side by side."""

    def __init__(self, roots: Sequence[Expr], rows: Sequence[int], names: Sequence[str], sizes: Sizes) -> None:
        self.roots, self.rows, self.sizes, self.moving = roots, rows, sizes, dependents(roots, names)
        counts = [sizes.named[name] for name in names]
        self.width, self._starts = sum(counts), dict(zip(names, np.cumsum([0, *counts]), strict=False))
        self._partials = {node: self._partials_of(node) for node in self.moving if node.args}
        self._needed = [x for partials in self._partials.values() for x in partials.values()]

    def _partials_of(self, node: Expr) -> dict[int, Expr]:
        """By the place of each moving operand. Of an operation on arrays, the value that its matrix is made of."""
        rule, places = OPERATIONS[node.op].derivative, [k for k, arg in enumerate(node.args) if arg in self.moving]
        if rule is None:
            return {}
        if node.op == "contract":
            return {k: node.args[1 - k] for k in places}
        if node.op in ("min_by", "max_by"):
            return {0: node.args[0].apply("eq", node.apply("repeat_by", node.args[1]))}
        if node.op in ARRAY_OPERATIONS:
            return {0: ONE}
        return {k: rule(node, *node.args, *(ONE if j == k else ZERO for j in range(len(node.args)))) for k in places}

    @cached_property
    def entries(self) -> int:
        """About how many are not 0 by their form."""
        in_a_row: dict[Expr, float] = {}
        for node in self.moving:
            operands = sum(in_a_row[node.args[place]] for place in self._partials.get(node, ()))
            terms = 1 if node.op == "take" else terms_in(node, self.sizes(node)) / self.sizes(node)
            columns = sum(self.sizes.named[name] for name in node.names & self._starts.keys())
            in_a_row[node] = 1 if node.name else min(terms * operands, columns)
        return round(sum(rows * in_a_row.get(root, 0) for root, rows in zip(self.roots, self.rows, strict=True)))

    def require_sparse(self) -> None:
        if self.entries > limits.COUPLED_PAIRS:
            raise TooDenseError(
                f"about {self.entries:,} pairs of entries act on each other, and the limit is {limits.COUPLED_PAIRS:,}"
            )

    def __call__(self, values: Mapping[str, Any]) -> sparse.csr_array:
        self.require_sparse()
        numbers, found = values_of(self._needed, values), dict[Expr, sparse.csr_array]()
        last_reader = {arg: node for node in self.moving for arg in node.args} | dict.fromkeys(self.roots)
        for node in self.moving:
            if node.name:
                found[node] = sparse.eye_array(self.sizes(node), self.width, k=self._starts[node.name], format="csr")
                continue
            found[node] = sparse.csr_array((self.sizes(node), self.width))
            for place, partial in self._partials[node].items():
                term = self._local(node, place, numbers[partial]) @ found[node.args[place]]
                found[node] = found[node] + term if found[node].nnz else term
            for spent in {arg for arg in node.args if arg in found and last_reader[arg] is node}:
                del found[spent]
        blocks = [
            _repeated(found[root], rows) if root in found else sparse.csr_array((rows, self.width))
            for root, rows in zip(self.roots, self.rows, strict=True)
        ]
        return sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array((0, self.width))

    def _local(self, node: Expr, place: int, partial: Any) -> sparse.csr_array:
        """The derivative of a node by one of its operands. Zeros are dropped, so that no NaN leaks through them."""
        size, inputs = self.sizes(node), self.sizes(node.args[place])
        if node.op == "contract":
            matrix = _of_contraction(node, place, partial)
        else:
            starts = node.args[1].data if node.op.endswith("_by") else np.arange(size + 1)
            columns = node.args[1].data if node.op == "take" else np.arange(starts[-1])
            entries = with_rows(partial, len(columns))[:, 0].copy()
            matrix = sparse.csr_array((entries, columns.copy(), starts.copy()), (size, max(inputs, columns.max() + 1)))
        matrix.eliminate_zeros()
        return matrix if matrix.shape[1] == inputs else sparse.csr_array(matrix.sum(axis=1)[:, None])

    def components(self) -> np.ndarray:
        """For each entry of the names, a number that it shares with all that feed it or that it feeds.

        The roots are the rates of those names.
        """
        firsts = dict(zip(self.moving, np.cumsum([self.width, *map(self.sizes, self.moving)]), strict=False))
        count = self.width + sum(map(self.sizes, self.moving))
        ends = np.hstack([np.zeros((2, 0), int), *self._edges(firsts)])
        graph = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (count, count))
        return np.asarray(
            np.unique(connected_components(graph, directed=False)[1][: self.width], return_inverse=True)[1]
        )

    def _edges(self, firsts: Mapping[Expr, int]) -> Iterator[np.ndarray]:
        for root, rows, first in zip(self.roots, self.rows, self._starts.values(), strict=True):
            if root in self.moving:
                yield np.array([first + np.arange(rows), firsts[root] + np.arange(rows) % self.sizes(root)])
        for node in self.moving:
            if node.name:
                yield np.add.outer([firsts[node], self._starts[node.name]], np.arange(self.sizes(node)))
            for place, partial in self._partials.get(node, {}).items():
                is_mask = node.op == "where" and not partial.names
                links = self._local(node, place, values_of([partial], {})[partial] if is_mask else 1.0).tocoo()
                yield np.array([firsts[node] + links.row, firsts[node.args[place]] + links.col])


def _repeated(matrix: sparse.csr_array, rows: int) -> sparse.csr_array:
    """Where one number stands for an array."""
    return matrix if matrix.shape[0] == rows else matrix[np.zeros(rows, int)]


def _of_contraction(node: Expr, place: int, other: Any) -> sparse.csr_array:
    """By its matrix, in place 0, or by its array. `other` is the value of the one that is held still."""
    starts, columns, (before, width, after) = (arg.data for arg in node.args[2:])
    if place == 1:
        matrix = sparse.csr_array(matrix_of(other, starts, columns, width))
        matrix = sparse.kron(matrix, sparse.eye_array(after), "csr") if after > 1 else matrix
        return sparse.csr_array(sparse.kron(sparse.eye_array(before), matrix, "csr") if before > 1 else matrix)
    links, count = np.arange(starts[-1]), len(starts) - 1
    x = with_rows(other, before * width * after).reshape(before, width, after)[
        :, columns if len(columns) else links % width
    ]
    lines = np.arange(before)[:, None] * count + np.repeat(np.arange(count), np.diff(starts))
    rows = lines[..., None] * after + np.arange(after)
    entries = x.ravel(), (rows.ravel(), np.broadcast_to(links[:, None], x.shape).ravel())
    return sparse.csr_array(entries, (before * count * after, len(links)))
