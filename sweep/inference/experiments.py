"""Running each experiment of a PEtab problem at many points, with derivatives by the estimated parameters."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from scenarios.errors import recorded_warnings
from scenarios.language.algebra import gradients
from scenarios.language.expr import Expr, evaluator, names_in
from scenarios.petab.problem import Problem
from sweep.inference.recorder import GRADIENT_TOLERANCE, Recorder

_AT_REST = 1e-7  # the change of every state over the second half of a run, as a share of its size
_FIRST_HORIZON, _HORIZONS = 100.0, 4  # each is a hundred times the last


class Course(NamedTuple):
    """Some values with the points last, and if wanted their slopes, with a further axis for the parameters."""

    values: np.ndarray
    slopes: np.ndarray | None


class _Inputs:
    """Of some runs, by input, run and point."""

    def __init__(self, runs: Sequence[Mapping[str, Expr]], names: Sequence[str], estimated: Sequence[str]) -> None:
        exprs, self.estimated = [run[name] for name in names for run in runs], estimated
        self.shape, self._values = (len(names), len(runs)), evaluator(exprs)
        slopes = {
            (row, estimated.index(x)): slope
            for row, own in enumerate(gradients(exprs, estimated))
            for x, slope in own.items()
        }
        self._slopes, self._places = evaluator(list(slopes.values())), np.reshape(list(slopes), (-1, 2)).astype(int).T

    def __call__(self, values: np.ndarray, with_slopes: bool) -> Course:
        known, count = dict(zip(self.estimated, values, strict=True)) | {"": np.empty(values.shape[1])}, values.shape[1]
        inputs = self._values(known).reshape(*self.shape, count)
        if not with_slopes:
            return Course(inputs, None)
        slopes = np.zeros((self.shape[0] * self.shape[1], count, len(values)))
        slopes[self._places[0], :, self._places[1]] = self._slopes(known)
        return Course(inputs, slopes.reshape(*inputs.shape, len(values)))


class Experiments:
    """The methods are chosen at the `typical` values. A course is by recorded name, time, experiment and point."""

    def __init__(self, problem: Problem, typical: np.ndarray, workers: int) -> None:
        self.problem, self.workers = problem, workers
        estimated, befores = [each.symbol.name for each in problem.estimated], list(problem.preequilibrations.values())
        runs = [*(each.inputs for each in problem.experiments), *befores]
        carried = {name for each in problem.experiments for name in each.carried}
        moves = {name: name in carried or bool(names_in(run[name] for run in runs)) for name in runs[0]}
        self.swept = [name for name in moves if moves[name] or len({run[name] for run in runs}) > 1]
        self._moving = [name for name in self.swept if moves[name]]
        self._during = _Inputs(runs[: len(problem.experiments)], self.swept, estimated)
        self._before = _Inputs(befores, self.swept, estimated)
        sample = np.nan_to_num(
            self._during(typical, False).values.reshape(len(self.swept), len(problem.experiments) * typical.shape[1])
        )
        fixed = {name: value.value for name, value in runs[0].items() if name not in self.swept}
        self._draft = problem.draft.replacing(set=fixed, sample=dict(zip(self.swept, sample, strict=True)))
        self.states = list(problem.draft.document["model"].compartments)
        self.times = np.unique(np.concatenate([each.times for each in problem.measured]))
        self._recorder = cache(self._new_recorder)

    def _new_recorder(self, names: tuple[str, ...], times: tuple[float, ...]) -> Recorder:
        with recorded_warnings(silent=True):
            scenario = self._draft.amended(
                "time", {"end": max(*times, 1e-9), "tolerance": GRADIENT_TOLERANCE}
            ).checked()
        return Recorder(scenario, self.workers, (names, times), self._moving)

    def _run(self, names: Sequence[str], times: Sequence[float], inputs: Course, is_checked: bool) -> Course:
        """By name, time and lane, from inputs by lane."""
        recorder = self._recorder(tuple(dict.fromkeys(names)), tuple(times))
        places = np.ix_(
            np.array([recorder.names.index(name) for name in names]), np.searchsorted(recorder.stops, times)
        )
        series = recorder.series(inputs.values, is_checked)[places]
        if inputs.slopes is None:
            return Course(series, None)
        by_inputs = recorder.slopes(inputs.values)[places].reshape(len(names) * len(times), series.shape[2], -1)
        slopes = by_inputs.swapaxes(0, 1) @ inputs.slopes[recorder.rows].swapaxes(0, 1)
        return Course(series, slopes.swapaxes(0, 1).reshape(*series.shape, -1))

    def _at_rest(self, inputs: Course, is_checked: bool) -> Course:
        """The states and then the recorded names, by lane. They are NaN where the run does not come to rest."""
        names, count = [*self.states, *self.problem.recorded], inputs.values.shape[1]
        values = np.full((len(names), count), np.nan)
        slopes = None if inputs.slopes is None else np.zeros((*values.shape, inputs.slopes.shape[2]))
        waiting = np.flatnonzero(np.isfinite(inputs.values).all(axis=0))
        first_end = max(_FIRST_HORIZON, 10 * self.times[np.isfinite(self.times)].max(initial=0))
        for end in first_end * 100.0 ** np.arange(_HORIZONS):
            if not len(waiting):
                break
            own = Course(inputs.values[:, waiting], None if inputs.slopes is None else inputs.slopes[:, waiting])
            found = self._run(names, [0, end / 2, end], own, is_checked)
            first, middle, last = found.values[: len(self.states)].swapaxes(0, 1)
            # What dies away is measured against its start, so that a small state which still grows is not at rest.
            sizes = np.where(np.abs(last) <= np.abs(middle), np.maximum(np.abs(first), np.abs(last)), np.abs(last))
            is_moving = (np.abs(last - middle) > _AT_REST * (sizes + _AT_REST * np.abs(last).max(axis=0))).any(axis=0)
            values[:, waiting[~is_moving]] = found.values[:, -1, ~is_moving]
            if slopes is not None and found.slopes is not None:
                slopes[:, waiting] = found.slopes[:, -1]
            waiting = waiting[is_moving]
        return Course(values, slopes)

    def _inputs(self, values: np.ndarray, with_slopes: bool, is_checked: bool) -> Course:
        inputs, befores, count = (
            self._during(values, with_slopes),
            list(self.problem.preequilibrations),
            values.shape[1],
        )
        if not befores:
            return inputs
        steady = self._at_rest(_by_lane(self._before(values, with_slopes)), is_checked)
        for place, each in enumerate(self.problem.experiments):
            for name, state in each.carried.items():
                first = befores.index(each.before or "") * count
                for target, source in zip(inputs, steady, strict=True):
                    if target is not None and source is not None:
                        target[self.swept.index(name), place] = source[self.states.index(state), first : first + count]
        return inputs

    def __call__(self, values: np.ndarray, with_slopes: bool = False, is_checked: bool = False) -> Course:
        names, count = self.problem.recorded or self.states[:1], values.shape[1]
        inputs, finite = _by_lane(self._inputs(values, with_slopes, is_checked)), self.times[np.isfinite(self.times)]
        parts = [self._run(names, finite, inputs, is_checked)] if len(finite) else []
        if len(finite) < len(self.times):
            wanted = {each.experiment for each in self.problem.measured if np.isinf(each.times).any()}
            is_wanted = np.repeat([place in wanted for place in range(len(self.problem.experiments))], count)
            steady = self._at_rest(inputs._replace(values=np.where(is_wanted, inputs.values, np.nan)), is_checked)
            parts.append(
                Course(
                    steady.values[-len(names) :, None],
                    None if steady.slopes is None else steady.slopes[-len(names) :, None],
                )
            )
        shape = len(names), len(self.times), len(self.problem.experiments), count
        series = np.concatenate([each.values for each in parts], axis=1).reshape(shape)
        slopes = [each.slopes for each in parts if each.slopes is not None]
        return Course(series, np.concatenate(slopes, axis=1).reshape(*shape, len(values)) if slopes else None)


def _by_lane(inputs: Course) -> Course:
    rows, runs, count = inputs.values.shape
    slopes = None if inputs.slopes is None else inputs.slopes.reshape(rows, runs * count, inputs.slopes.shape[-1])
    return Course(inputs.values.reshape(rows, runs * count), slopes)
