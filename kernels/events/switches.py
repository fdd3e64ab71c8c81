"""Switches at times that only the solution knows: `if` on a compartment or a wave, triggers, corners and `floor`.

Within a step each switch is frozen in its mode, so the equations are smooth and the method keeps its order. Its margin
is how far it is from flipping. If a margin ends the step below 0, the step is cut at the first such time, which is
found on the interpolant.

Where the flows on both sides of a switch lead back to it, the solution slides along it (Filippov 1988). It then follows
the mix f0 + α (f1 - f0) of the two sides' rates that keeps the gap g at 0: with s = ∇g · f on each side,
α = s0 / (s0 - s1). That lasts while s0 > 0 > s1.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from kernels.events.roots import REACH, false_position
from kernels.ir.arithmetic import rate_of_change
from kernels.ir.statements import Assign, Statement, assign
from kernels.ir.variables import ERROR_FLOOR, STEP
from kernels.methods.bernstein import rises_through_zero
from kernels.methods.contract import Ends
from scenarios.language.algebra import magnitudes
from scenarios.language.arrays import UNROLLED, Sizes, constant, over
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    every,
    larger,
    number,
    replace,
    smaller,
    some,
    symbol,
    total,
    walk,
    where,
)
from scenarios.language.operations import KINKS, Trait, having

Search = Callable[[Callable[[Expr], Expr]], list[Statement]]

CROSSED, FLIPPED = symbol("@crossed"), symbol("@flipped")  # whether the step is cut, and whether it ends in other modes
_SLIDING, _HIT = symbol("@sliding"), symbol("@hit")  # the number of a surface, or 0
# Of the terms of a gap, which must be passed by this much to count as crossed.
_ROUNDING = {"float64": 1e-14, "float32": 5e-7}
# Also of those terms. A trigger that would turn back within the first of crossing has an error in its time five times
# the usual, and one that comes within the second may have been missed by an error.
_SHALLOW, _NEAR = 0.02, 1e-3
_OVERSHOOT = 1e-12  # of a step: how far past a crossing its search may end
_PARTIAL = having(Trait.SINGULAR)


class Switches:
    """The switches in `rates` and `watched`. `here(expr)` puts an expression at the present state and time."""

    def __init__(
        self,
        rates: Mapping[str, Expr],
        watched: Sequence[Expr],
        tolerance: Expr,
        precision: str = "float64",
        sizes: Sizes = UNROLLED,
    ) -> None:
        self._sizes, self._highest = sizes, sizes.highest
        self._moving, self._tolerance, self._rounding = {*rates, TIME.name}, tolerance, _ROUNDING[precision]
        nodes = walk([*rates.values(), *watched])
        guards = self._guards(nodes)
        self._kinks: dict[Expr, Expr] = {}
        for node in nodes:
            if node.op in KINKS and node not in guards and self._is_hidden(node):
                self._kinks[node] = as_choice(node.op, *replace(node.args, self._kinks))
        guards = set(replace(guards, self._kinks))
        everything = walk(replace([*rates.values(), *watched], self._kinks))
        found = (node for node in everything if node.op in ("lt", "le", "floor"))
        located = [node for node in found if node not in guards and not node.names.isdisjoint(self._moving)]
        self.modes = {node: symbol(f"@mode {count}") for count, node in enumerate(located, 1)}
        jumps = replace([node for node in walk(rates.values()) if node.op in ("lt", "le")], self._kinks)
        # Comparisons of the same two things, either way round, are one surface, which the first of them stands for.
        self._surfaces: dict[frozenset[Expr], Expr] = {}
        for node in jumps:
            if node in self.modes and not node.names.isdisjoint(rates):
                self._surfaces.setdefault(frozenset(node.args), node)
        self._pulls = [self._pull(rates, side) for side in (0, 1)]
        self.variables = [*self.modes.values(), *([_SLIDING, _HIT] if self._surfaces else [])]

    def _is_hidden(self, kink: Expr) -> bool:
        """A corner that is linear in t alone is an event already."""
        gap = kink.args[0] if kink.op == "abs" else kink.args[1] - kink.args[0]
        return not gap.names.isdisjoint(self._moving - {TIME.name}) or TIME.name in rate_of_change(gap, {}).names

    def _guards(self, nodes: Sequence[Expr]) -> set[Expr]:
        """Switches that keep a root or a logarithm defined. Frozen, they would give NaN past the switch."""
        partial = [n for n in nodes if n.op in _PARTIAL and not n.args[0].names.isdisjoint(self._moving)]
        partial = [
            node
            for node in partial
            if node.op != "pow" or not node.args[1].value.is_integer() or node.args[1].op != "number"
        ]
        guards = set(walk(node.args[0] for node in partial))
        for choice in (node for node in nodes if node.op == "where" and partial):
            inside = set(walk(choice.args[1:])).intersection(partial)
            if any(node.args[0].names & choice.args[0].names & self._moving for node in inside):
                guards.update(walk(choice.args[:1]))
        return guards

    def _is_surface(self, node: Expr) -> bool:
        return frozenset(node.args) in self._surfaces

    def _number(self, node: Expr) -> Expr:
        """Of a surface, from 1. Each entry of an array is one of its own."""
        place, count = list(self._surfaces).index(frozenset(node.args)), len(self._surfaces)
        return constant(place + 1 + count * np.arange(self._sizes(node)))

    def _slides(self, node: Expr) -> Expr:
        return apply("eq", _SLIDING, self._number(node)) if self._is_surface(node) else ZERO

    def _mode_on(self, node: Expr, side: Expr) -> Expr:
        """The comparison's value on one side of its surface."""
        is_reversed = self._is_surface(node) and self._surfaces[frozenset(node.args)].args != node.args
        return 1 - side if is_reversed else side

    def _on_side(self, exprs: Sequence[Expr], side: int) -> list[Expr]:
        modes = {n: where(self._slides(n), self._mode_on(n, number(side)), mode) for n, mode in self.modes.items()}
        return replace(replace(exprs, self._kinks), modes)

    def _gap(self, node: Expr) -> Expr:
        """Above 0 where the comparison holds."""
        low, high = replace(node.args, self.modes)
        return high - low

    def _sides(self) -> list[tuple[Expr, Expr, Expr]]:
        """Each way to leave a mode: its node, its margin, and the size of that margin's terms."""
        sides = []
        for node, mode in self.modes.items():
            if node.op == "floor":
                [x] = replace(node.args, self.modes)
                sides += [(node, margin, abs(x) + 1) for margin in (x - mode, mode + 1 - x)]
            else:
                gap = self._gap(node)
                sides.append((node, where(self._slides(node), 1, where(mode, gap, -gap)), magnitudes([gap])[0]))
        return sides

    def _pull(self, rates: Mapping[str, Expr], side: int) -> Expr:
        on_side = dict(zip(rates, self._on_side(list(rates.values()), side), strict=True))
        pulls = {n: where(self._slides(n), rate_of_change(self._gap(n), on_side), 0) for n in self._surfaces.values()}
        return total(over("sum", pull, self._sizes(node)) for node, pull in pulls.items())

    def frozen(self, exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        """The expressions with their switches in the present modes."""
        below, above = (self._on_side(list(exprs.values()), side) for side in (0, 1))
        mix = where(_SLIDING > 0, self._pulls[0] / (self._pulls[0] - self._pulls[1]), 0)
        return {name: a if a is b else a + mix * (b - a) for name, a, b in zip(exprs, below, above, strict=True)}

    def initial_modes(self, here: Callable[[Expr], Expr]) -> list[Statement]:
        """Set the modes from the present state, and begin or end a slide."""
        modes = {mode: here(node) for node, mode in self.modes.items()}
        if not self._surfaces:
            return [assign("Set the switches", modes)] if modes else []
        below, above = map(here, self._pulls)
        is_on = ZERO
        for node in self._surfaces.values():
            gap = here(self._gap(node))
            overshoot = _OVERSHOOT * STEP * (abs(below) + abs(above))
            allowed = 1e3 * self._tolerance * (magnitudes([gap])[0] + ERROR_FLOOR) + overshoot
            is_on = self._highest(where(self._slides(node), abs(gap) <= allowed, is_on))
        # Passing through, or leaving a slide, the gap is 0 but for rounding, and the flow decides the side.
        passes = every([is_on, below * above >= 0, abs(below + above) > 0])
        sides = {
            mode: where(self._slides(node) * passes, self._mode_on(node, below + above > 0), mode)
            for node, mode in self.modes.items()
            if self._is_surface(node)
        }
        return [
            assign("Set the switches", modes | {_SLIDING: where(_SLIDING > 0, _SLIDING, _HIT), _HIT: ZERO}),
            assign("Slide along one, or not", sides | {_SLIDING: _SLIDING * every([is_on, below > 0, above < 0])}),
        ]

    @property
    def margins(self) -> list[Expr]:
        """Expressions that stay at or above 0 for as long as the modes are right."""
        margins = [margin for _, margin, _ in self._sides()]
        if self._surfaces:
            margins += [where(_SLIDING > 0, pull, 1) for pull in (self._pulls[0], -self._pulls[1])]
        return margins

    def _limit(self, place: int) -> Expr:
        return symbol(f"@limit {place}")

    def _level(self, place: int) -> Expr:
        return symbol(f"@level {place}")

    def detect(self, ends_of: Callable[[Expr], Ends], here: Callable[[Expr], Expr]) -> tuple[Assign, Expr]:
        """What sets CROSSED, and the share of the step to try instead if a switch may have flipped and back.

        Each margin gets the limit below which it has crossed, or -∞ if it has not.
        """
        limits, levels, retry = {}, {}, ONE
        sizes = [here(size) for *_, size in self._sides()]
        for place, margin in enumerate(self.margins):
            ends, size = ends_of(margin), sizes[place] if place < len(sizes) else ZERO
            limit = levels[self._level(place)] = smaller(ZERO, ends.before) - self._rounding * size
            limits[self._limit(place)] = where(ends.after < limit, limit, -math.inf)
            # Near its lowest point a margin lies above both tangents, so it can cross only if both do.
            reached = larger(ends.before + ends.first, ends.after - ends.last)
            grazes = every(
                [ends.first < 0, ends.last > 0, ends.after >= limit, reached < limit - self._rounding * size]
            )
            nearest = smaller(number(0.9), larger(number(0.1), ends.first / (ends.first - ends.last)))
            retry = self._sizes.lowest(where(grazes, smaller(retry, nearest), retry))
        crossed = reduce(larger, map(self._highest, limits.values())) > -math.inf
        return assign("Has a switch flipped?", limits | levels | {CROSSED: crossed}), retry

    def defer_falls(self, triggers: Sequence[Expr], others: Sequence[Expr], can_wait: Expr) -> Assign:
        """After `detect`. A trigger that turns false is only made ready again, which can wait for the end of the step.

        That holds for a single comparison of which none of the `others` knows. CROSSED is left for the rest.
        """
        triggers, others = replace(triggers, self._kinks), replace(others, self._kinks)
        needed = set(walk([*others, *(operand for trigger in triggers for operand in trigger.args)]))
        limits = {self._limit(place): self._limit(place) for place in range(len(self.margins))}
        for limit, (node, *_) in zip(limits, self._sides(), strict=False):
            if node.op != "floor" and node in triggers and node not in needed:
                limits[limit] = where(every([can_wait, self.modes[node] > 0]), -math.inf, limit)
        return assign(
            "", limits | {CROSSED: reduce(larger, map(self._highest, limits.values())) > -math.inf, FLIPPED: CROSSED}
        )

    def may_be_near(self, lower_bound: Callable[[Expr], Expr], here: Callable[[Expr], Expr]) -> Expr:
        """Whether a margin could come near enough to 0 within the step for `detect` or `grazes` to find anything."""
        sizes = (here(size) for *_, size in self._sides())
        return some(self._highest(lower_bound(margin) <= _NEAR * next(sizes, ZERO)) for margin in self.margins)

    def may_return(self, control_points: Callable[[Expr, Expr], list[Expr]]) -> Expr:
        """After `detect`: whether a margin could fall below its limit and come back within the step."""
        levels = map(self._level, range(len(self.margins)))
        return some(self._highest(rises_through_zero(x)) for x in map(control_points, self.margins, levels))

    def grazes(
        self,
        conditions: Sequence[Expr],
        ends_of: Callable[[Expr], Ends],
        here: Callable[[Expr], Expr],
        there: Callable[[Expr], Expr],
    ) -> Expr:
        """Whether a step, before it is cut, has a comparison of the conditions near a tangent.

        A parabola with slope s and second derivative b turns after falling a further s² / 2b. The time at which a
        condition turns false, as `there` shows at the step's end, makes no difference.
        """
        nodes, signs = set(walk(replace(conditions, self._kinks))), []
        fires = some(
            self._highest(there(now) > here(held))
            for now, held in zip(conditions, self._on_side(conditions, 0), strict=True)
        )
        for place, (node, margin, size) in enumerate(self._sides()):
            if node in nodes and not node.names.isdisjoint(self._moving - {TIME.name}):
                ends, size = ends_of(margin), here(size)
                bend, is_crossed = ends.last - ends.first, self._limit(place) > -math.inf
                behind = ends.before - ends.first * ends.first / (2 * bend)
                ahead = ends.after - ends.last * ends.last / (2 * bend)
                only_just_misses = every([ends.first < 0, ends.last > 0, smaller(behind, ahead) < _NEAR * size])
                turn = where(bend > 0, ahead, behind)
                signs += [only_just_misses, every([is_crossed, fires, abs(turn) < _SHALLOW * size])]
        return some(map(self._highest, signs))

    def locate(self, along: Callable[[Expr, Expr], Expr], search: Search = false_position) -> list[Statement]:
        """Set REACH just past the first crossing."""

        def excesses(x: Expr) -> list[Expr]:
            return [along(margin, x) - self._limit(place) for place, margin in enumerate(self.margins)]

        def least(x: Expr) -> Expr:
            # A margin that has not crossed may be undefined.
            return reduce(
                smaller,
                (self._sizes.lowest(smaller(number(math.inf), each)) if self._sizes else each for each in excesses(x)),
            )

        hit = ZERO
        for (node, *_), excess in zip(self._sides(), excesses(REACH), strict=False):
            if self._is_surface(node):
                first = self._highest(where(excess < 0, self._number(node), 0))
                hit = where(first > 0, first, hit)
        found = [assign("", {_HIT: hit})] if self._surfaces else []
        return [*search(least), *found]


def as_choice(op: str, a: Expr, b: Expr = ZERO) -> Expr:
    if op == "abs":
        return where(a < 0, -a, a)
    return where(a < b, a, b) if op == "min" else where(a < b, b, a)
