"""Forward sensitivities: each state gets a tangent for each parameter, which follows the linearised equations."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from kernels.ir.arithmetic import equal
from kernels.sensitivities.direction import Direction
from kernels.sensitivities.jumps import CHANGING, OPENED, PHASE, SETTLED, Jumps, jumped
from kernels.sensitivities.peaks import MovingPeak
from kernels.system import Solution, System
from scenarios.language.arrays import constant
from scenarios.language.expr import ZERO, Expr, symbol, where
from scenarios.model.rules import Rule

_MOST_WRITTEN_OUT = 4  # directions. More are one array, which keeps the code short.


class Sensitivities:
    """`system` gives the derivatives of the finals, series and peaks of another, each times its parameter's `seed`.

    With the parameter's own size as its seed, a tangent has its state's units, and its error counts beside that state.
    `continuous` are the events at which nothing jumps, and `timed` the peaks whose times are wanted too.
    """

    def __init__(
        self, primal: System, seeds: Mapping[str, Expr], continuous: Collection[Expr] = (), timed: Collection[str] = ()
    ) -> None:
        self.primal, self.count = primal, len(seeds)
        if primal.lengths or len(seeds) <= _MOST_WRITTEN_OUT:
            self.directions = [Direction(str(k), dict([item]), primal) for k, item in enumerate(seeds.items(), 1)]
        else:
            units = zip(seeds.items(), np.eye(len(seeds)), strict=True)
            self.directions = [
                Direction("", {name: x * constant(unit) for (name, x), unit in units}, primal, len(seeds))
            ]
        self.jumps = Jumps(primal, self.directions, continuous, list(primal.peaks.values()))
        self.peaks = [MovingPeak(name, expr, name in timed, self.jumps) for name, expr in primal.peaks.items()]
        self.has_rules = bool(self.peaks) or self.jumps.are_needed
        self.system = self._with_rules(self._smooth()) if self.has_rules else self._smooth()

    def _smooth(self) -> System:
        """As it is between events. The peaks become finals, which the rules keep."""
        primal = self.primal
        rates, integrals = ({name: self.jumps.rates[name] for name in x} for x in (primal.rates, primal.integrals))
        peaks = _joined([peak.at_the_end() for peak in self.peaks])
        keys = [key for peak in self.peaks for key in peak.keys]
        finals, series = {**primal.finals, **{key: peaks[key] for key in keys}}, dict(primal.series)
        owners: dict[str, str] = {}
        for each in self.directions:
            series |= self._reported(each, primal.series)
            finals |= self._reported(each, {**{name: symbol(name) for name in rates}, **primal.finals})
            finals |= {_result(each, key): self._unless_undefined(each, peaks[each.name(key)]) for key in keys}
            owners |= {each.name(name): name for name in (*rates, *integrals)}
            owners |= {_result(each, name): name for name in (*rates, *primal.finals, *keys, *primal.series)}
        return dataclasses.replace(
            primal,
            rates=self._with_tangents(rates),
            integrals=self._with_tangents(integrals),
            initial=self._with_tangents(primal.initial),
            series=series,
            finals=finals,
            events=tuple(dict.fromkeys([*primal.events, *self.jumps.corners])),
            peaks={},
            lengths=self._lengths(),
            derivatives=owners,
            precision="float64",
        )

    def _with_tangents(self, named: Mapping[str, Expr]) -> dict[str, Expr]:
        return _joined([named, *(each.of_each(named) for each in self.directions)])

    def _lengths(self) -> dict[str, int]:
        primal, size = self.primal, self.directions[0].size
        lengths = dict.fromkeys([*primal.rates, *primal.fixed, *primal.swept], 1) if size > 1 else dict(primal.lengths)
        return lengths | {
            x.name(name): lengths[name] * size for x in self.directions for name in primal.rates if lengths
        }

    def _reported(self, direction: Direction, named: Mapping[str, Expr]) -> dict[str, Expr]:
        totals = {
            name: direction.variable(name) + (jumped(direction, name) if self.has_rules else ZERO)
            for name in self.primal.integrals
        }
        slopes = zip(named, direction.of(named.values(), totals), strict=True)
        return {_result(direction, name): self._unless_undefined(direction, slope) for name, slope in slopes}

    def _unless_undefined(self, direction: Direction, slope: Expr) -> Expr:
        return where(self.jumps.is_undefined(direction, self.has_rules), math.nan, slope)

    def _with_rules(self, smooth: System) -> System:
        primal, jumps, peaks = self.primal, self.jumps, self.peaks
        registers = {**primal.registers, **jumps.registers, **_joined([peak.registers for peak in peaks])}
        for each in self.directions:
            registers |= each.of_each({name: primal.registers[name] for name in each.registers})
        rules = [
            *(Rule(*peak.turning()) for peak in peaks),
            jumps.opening(),
            Rule(equal(PHASE, OPENED), _joined([peak.before_the_event() for peak in peaks]) | {PHASE.name: CHANGING}),
            *map(jumps.carried_through, primal.rules),
            jumps.settling(),
            *(Rule(equal(PHASE, SETTLED), peak.after_the_event()) for peak in peaks),
            *jumps.closing(),
        ]
        watched = (*primal.watched, *jumps.watched, *(peak.watched for peak in peaks))
        return dataclasses.replace(smooth, registers=registers, rules=tuple(rules), watched=watched)

    def final(self, solution: Solution, name: str, size: int) -> np.ndarray:
        """By point, entry and parameter."""
        rows = [np.atleast_2d(solution.summary("final", _result(each, name))) for each in self.directions]
        return self._by_point(rows, size)

    def series(self, solution: Solution, name: str, size: int) -> np.ndarray:
        """By point, entry, parameter and stop."""
        found = [solution.recorded(_result(each, name)) for each in self.directions]
        return self._by_point([x.reshape(-1, *x.shape[-2:]) for x in found], size)

    def _by_point(self, rows: Sequence[np.ndarray], size: int) -> np.ndarray:
        """One row may stand for all."""
        width = size * self.count // len(rows)
        full = np.stack([np.broadcast_to(x, (width, *x.shape[1:])) for x in rows])
        return np.moveaxis(full.reshape(self.count, size, *full.shape[2:]), (2, 1, 0), (0, 1, 2))


def _result(direction: Direction, name: str) -> str:
    return direction.name(f"result {name}")


def _joined(parts: Sequence[Mapping[str, Expr]]) -> dict[str, Expr]:
    return {name: value for part in parts for name, value in part.items()}
