"""Optimal control: from several starts on a coarse mesh, and then on finer ones until the cost settles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sweep.inference.transcription import (
    INSTEAD,
    PRICE,
    ControlProblem,
    Scales,
    Transcription,
    UnsuitedError,
    shares_of,
)
from sweep.numerics.interior import InteriorPoint, Minimum

_FIRST_INTERVALS, _TRIED = 20, 128  # and the policies among which a start is sought
_STARTS = 8  # of those, where all the unknowns are constants, which leave more local optima
_FLAT_STARTS = 0.1, 0.9  # of the ranges
_MOST_UNKNOWNS = 1200  # at which an iteration takes about a tenth of a second
_MOST_MESHES, _MOST_STEPS = 14, 2**16
_SETTLED = 1e-5  # the change of the cost from one mesh to the next, as a share of its scale
_CLOSE = 3e-5  # a gain that is left at which one such change is proof enough
_MARKED_SHARE = 0.9  # of the gain that is left, in the intervals that are halved
_ROUGH, _ACCURATE = 1e-4, 2e-7  # errors of a run, for ranking starts and for the answer
_SPARE = 1e-6  # above the error of a run, so that the ordinary solver finds each requirement met
_COLD, _WARM, _LAST = 1e-2, 1e-4, 1e-8  # barriers. Starts are ranked at the second.
_LEAST_WEIGHT, _LEAST_BARRIER = 1e-4, 1e-10
_ROUGH_ITERATIONS, _ITERATIONS = 60, 200  # a dozen is usual
_SMALLEST_SCALE = 1e-4  # of the usual size of a cost or a peak, for one that comes to 0
_SHARPEST = 1e-6  # the rounding of a corner on the finest meshes
_EXCHANGES = 3  # times that samples are added at the peaks alone, each of which quarters an overshoot
_DENSE = 8  # times in each interval between samples at which a peak is looked for
_ON_A_BOUND = 1e-5  # of a range. An interior point never quite gets there.


@dataclass(frozen=True)
class OptimalControl:
    times: np.ndarray
    controls: np.ndarray  # by control and time
    parameters: np.ndarray
    adjoints: np.ndarray  # by compartment and time
    gap: float  # from the optimality conditions. See `_Solved.gap`.
    converged: bool  # the last minimisation did, and the cost had settled
    objective: float
    miss: float  # of the requirements, or 0


@dataclass(frozen=True)
class _Solved:
    on: Transcription
    minimum: Minimum
    is_feasible: bool

    @property
    def point(self) -> np.ndarray:
        return self.minimum.point

    @property
    def weights(self) -> np.ndarray:
        """Of the values, in the Lagrangian."""
        return np.append(1, -self.minimum.multipliers)

    @property
    def size(self) -> float:
        """Of the scaled cost. Where the requirements are missed, the miss is the cost."""
        return self.on.scales.weight if self.is_feasible else PRICE

    @property
    def objective(self) -> float:
        scales = self.on.scales
        return float((self.minimum.values[0] - PRICE * self.point[-1]) * scales.objective / scales.weight)

    @property
    def miss(self) -> float:
        return 0.0 if self.is_feasible else float(self.point[-1])

    def _slopes(self, on: Transcription, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, and by node and control how fast the Lagrangian falls as that moves, and how far it can move."""
        point = on.taken_from(self.on, self.point)
        values, gradient = on.with_gradients(point[:, None], weights)
        slopes, controls = on.controls_in(gradient[:, 0]), on.controls_in(point)
        return values[:, 0], np.abs(slopes) / self.size, np.where(slopes > 0, controls, 1 - controls)

    def _spread_over(self, nodes: np.ndarray) -> np.ndarray:
        """The weights, with those of each limit on a control as a density. At single times they would act as kicks."""
        on, weights = self.on, self.weights
        later = np.clip(np.searchsorted(on.mesh, on.samples), 1, len(on.mesh) - 1)
        share = (on.samples - on.mesh[later - 1]) / np.diff(on.mesh)[later - 1]
        for place in np.flatnonzero(on.problem.is_mixed):
            row = on.rooms(weights)[place]
            masses = np.bincount(np.append(later - 1, later), np.append((1 - share) * row, share * row), len(on.mesh))
            row[:] = 0
            row[np.searchsorted(on.samples, nodes)] = np.interp(
                nodes, on.mesh, masses / shares_of(on.mesh)
            ) * shares_of(nodes)
        return weights

    @cached_property
    def gains(self) -> np.ndarray:
        """What a node in the middle of each interval would gain, to first order.

        It would move by about the error of the straight line, which the bends at its ends show. A control that lies on
        a bound has none, and may yet be hiding a pulse. Under a limit on a control it would also use up the room there.
        """
        on, finer = self.on, replace(self.on, mesh=_halved(self.on.mesh))
        weights = self._spread_over(finer.mesh)
        values, falls, reaches = self._slopes(finer, weights)
        controls, lengths = on.controls_in(self.point), np.diff(on.mesh)[:, None]
        bends = np.pad(np.abs(np.diff(np.diff(controls, axis=0) / lengths, axis=0)), [(1, 1), (0, 0)], mode="edge")
        moves = np.where(reaches[1::2] > 1 - _ON_A_BOUND, 1, lengths * (bends[:-1] + bends[1:]) / 4)
        gains = (falls[1::2] * np.minimum(reaches[1::2], moves)).sum(axis=1)
        for row in on.rooms(np.abs(weights * values))[on.problem.is_mixed]:
            gains += row[np.searchsorted(on.samples, finer.mesh[1::2])] / self.size
        return np.asarray(gains)

    @property
    def gap(self) -> float:
        """The share of the cost that is left to gain: within the intervals, and at the nodes unless they are optimal.

        The latter is ∫ (H_u u - min H_u v) dt, which is 0 where Pontryagin's principle holds.
        """
        at_the_nodes = 0 if self.minimum.converged else np.multiply(*self._slopes(self.on, self.weights)[1:]).sum()
        return float(at_the_nodes + self.gains.sum())

    @cached_property
    def overshoots(self) -> tuple[np.ndarray, np.ndarray]:
        """By how much each quantity passes its ceiling between the samples, and the times at which any does."""
        on = self.on
        if not on.problem.ceilings:
            return np.empty(0), np.empty(0)
        times = np.linspace(on.samples[:-1], on.samples[1:], _DENSE + 1).ravel()
        events = np.array([each.time for each in on.problem.moments])  # a quantity may jump there
        times = np.unique([*times, *events, *(events * (1 - 1e-9))])
        rooms, is_dip = self._rooms_at(times)
        around = np.clip(np.nonzero(is_dip)[1] + np.array([[-1], [0], [1]]), 0, len(times) - 1)
        times = np.union1d(times, _vertices(times[around], rooms[np.nonzero(is_dip)[0], around]))
        rooms, is_dip = self._rooms_at(times)
        return np.maximum(-rooms.min(axis=1), 0), times[(is_dip & (rooms < -_SPARE / 4)).any(axis=0)]

    def _rooms_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By ceiling and time, and where each is lower than on both sides."""
        dense = replace(self.on, samples=times)
        rooms = dense.rooms(dense(self.point[:, None]))[..., 0]
        padded = np.pad(rooms, [(0, 0), (1, 1)], constant_values=np.inf)
        return rooms, (rooms < padded[:, :-2]) & (rooms <= padded[:, 2:])

    @property
    def cost_of_overshoots(self) -> float:
        """Of holding the quantities under their ceilings at all times by lowering those."""
        return float(-self.on.rooms(self.weights).sum(axis=1) @ self.overshoots[0] / self.size)

    def change_from(self, before: "_Solved") -> float:
        if not (self.is_feasible or before.is_feasible):
            return abs(self.miss - before.miss) / 100
        return abs(self.objective - before.objective) / self.on.scales.objective + self.cost_of_overshoots / 3


def _vertices(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the parabolas through three points, a column for each, of which the middle one is the lowest."""
    with np.errstate(all="ignore"):
        (falling, rising), (left, right) = np.diff(y, axis=0) / np.diff(x, axis=0), (x[:-1] + x[1:]) / 2
        found = left + (right - left) * falling / (falling - rising)
    return np.asarray(found[np.isfinite(found)])


def optimal_control(problem: ControlProblem, limits: np.ndarray, seed: int) -> OptimalControl:
    """`limits` has the size of each margin's limit, or NaN where that says nothing of its scale."""
    search = _Search(problem, limits, seed)
    solved, calm = search.accurately(search.best_start()), 0
    for _ in range(_MOST_MESHES):
        finer = _refined(solved)
        if len(finer.mesh) * len(problem.controls.low) > _MOST_UNKNOWNS:
            break
        before, solved = solved, search.accurately(solved, finer)
        if before.minimum.converged and not solved.minimum.converged:
            solved = before
            break
        calm = calm + 1 if solved.change_from(before) <= _SETTLED else 0
        if calm > 1 or (calm and solved.gains.sum() <= _CLOSE):
            return _answer(search.clear_of_the_limits(solved), has_settled=True)
    return _answer(search.clear_of_the_limits(solved), has_settled=False)


class _Search:
    def __init__(self, problem: ControlProblem, limits: np.ndarray, seed: int) -> None:
        mesh = np.linspace(0, problem.end, _FIRST_INTERVALS + 1)
        units = Scales(1, np.ones(problem.margin_count), np.ones(len(problem.ceilings)))
        on = Transcription(problem, mesh, _halved(mesh), problem.end / (2 * _FIRST_INTERVALS), units)
        policies = _policies(on, seed)
        on = _resolved(on, policies, 0.1)  # which only makes the runs stable, as nothing has its scale yet
        policies = _tight(on, policies)
        policies[-1] = 0
        values = on(policies)
        is_finite = np.isfinite(values).all(axis=0)
        policies, values = policies[:, is_finite], values[:, is_finite]
        _require_the_right_way(on, policies, values)
        margins = np.where(np.isnan(limits), _usual(values[1 : 1 + problem.margin_count]), limits)
        spread = float(_usual(values[:1] - values[0].min())[0])
        self.usual = Scales(spread, margins, _usual(policies[on.places[0]]), spare=_SPARE)
        on = replace(on, scales=self.usual)
        self.policies = _tight(on, policies)
        self.first = _resolved(on, self.policies, _ROUGH)

    def best_start(self) -> _Solved:
        on = self.first
        best = self.policies.T[on(self.policies)[0].argsort()[: 1 if len(on.problem.controls.low) else _STARTS]]
        starts = [*best, *(np.full(len(self.policies), level) for level in _FLAT_STARTS)]
        return _solve(on, starts, _COLD, _WARM, _ROUGH_ITERATIONS)

    def accurately(self, solved: _Solved, on: Transcription | None = None) -> _Solved:
        """Again, perhaps on another mesh, with the scales and the step that suit that solution."""
        on, usual, scales = on or solved.on, self.usual, solved.on.scales
        objective = np.clip(abs(solved.objective), _SMALLEST_SCALE * usual.objective, usual.objective)
        ceilings = np.maximum(np.abs(solved.point[on.places[0]] * scales.ceilings), _SMALLEST_SCALE * usual.ceilings)
        on = replace(on, scales=replace(on.scales, objective=float(objective), ceilings=ceilings))
        start = _tight(on, on.taken_from(solved.on, solved.point)[:, None])
        return _solve(_resolved(on, start, _ACCURATE), [start[:, 0]], _WARM, _LAST, _ITERATIONS)

    def clear_of_the_limits(self, solved: _Solved) -> _Solved:
        """With samples at the peaks, and then so much to spare that those between meet the requirements too."""
        for attempt in range(2 * _EXCHANGES):
            on, (overshoots, times) = solved.on, solved.overshoots
            if not (solved.is_feasible and on.problem.margin_count) or overshoots.max(initial=0) < on.scales.spare:
                break
            on = replace(on, samples=np.union1d(on.samples, times))
            if attempt >= _EXCHANGES or solved.cost_of_overshoots < 3 * _SETTLED:
                on = replace(on, scales=replace(on.scales, spare=overshoots.max() + _SPARE))
            solved = self.accurately(solved, on)
        return solved


def _usual(rows: np.ndarray) -> np.ndarray:
    """The size of each, or 1 where it is 0 throughout."""
    return np.array([np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in rows])


def _policies(on: Transcription, seed: int) -> np.ndarray:
    """Constant ones, and ones that have another level for a while."""
    random, controls = np.random.default_rng(seed), len(on.problem.controls.low)
    first, last = np.sort(random.uniform(-0.2, 1.2, (2, 1, controls, _TRIED)), axis=0) * on.mesh[-1]
    within, outside = random.random((2, 1, controls, _TRIED))
    outside = np.where(np.arange(_TRIED) % 4 == 0, within, outside**3)
    times = on.mesh[:, None, None]
    points = np.zeros((len(on.bounds()[0]), _TRIED))
    points[on.places[1]] = random.random(points[on.places[1]].shape)
    points[on.places[2]] = np.where((first <= times) & (times <= last), within, outside).reshape(
        len(times) * controls, _TRIED
    )
    return points


def _require_the_right_way(on: Transcription, points: np.ndarray, values: np.ndarray) -> None:
    """A ceiling comes down onto its quantity only if a higher one is never better."""
    rows = slice(1 + on.problem.margin_count)
    for place, key in enumerate(on.problem.ceilings):
        raised = points.copy()
        raised[place] += 1e-3 * np.abs(points[place])
        changes = on(raised)[rows] - values[rows]
        if (changes[0] < 0).any() or (changes[1:] > 0).any():
            what = f"lowest_{key[1:]} can only be kept high" if key[0] == "-" else f"peak_{key} can only be kept low"
            raise UnsuitedError(
                f"{on.problem.source}: control: {what}. For the other way, use a total or a final value."
            )


def _tight(on: Transcription, points: np.ndarray, room: float = 0) -> np.ndarray:
    """With the ceilings and the miss as low as the policies allow, but for some room."""
    points = points.copy()
    points[on.places[0]] = points[-1] = 0
    if on.problem.ceilings:
        points[on.places[0]] = room - on.rooms(on(points)).min(axis=1)
    margins = on(points)[1 : 1 + on.problem.margin_count]
    points[-1] = room / PRICE - margins.min(axis=0, initial=0)
    return points


def _solve(on: Transcription, starts: list[np.ndarray], first: float, last: float, iterations: int) -> _Solved:
    """The best from some starts, between two barriers. A miss is made dearer until it is gone or cannot be helped."""
    while True:
        method, barrier = InteriorPoint(on, *on.bounds(), on.shares()), max(last * on.scales.weight, _LEAST_BARRIER)
        found = [method.minimise(_inside(on, start, first), first, barrier, iterations) for start in starts]
        best = min(found, key=lambda each: np.nan_to_num(each.values[0], nan=np.inf))
        miss = _tight(on, best.point[:, None])[-1, 0]
        is_feasible = bool(miss <= _SPARE / 2 or PRICE * miss <= 100 * (barrier if best.converged else first))
        if is_feasible or on.scales.weight < 2 * _LEAST_WEIGHT:
            return _Solved(on, best, is_feasible)
        on = replace(on, scales=replace(on.scales, weight=on.scales.weight / 100))
        starts = [each.point for each in found]


def _inside(on: Transcription, point: np.ndarray, room: float) -> np.ndarray:
    point, unit = point.copy(), slice(on.places[1].start, -1)
    point[unit] = np.clip(point[unit], room, 1 - room)
    return _tight(on, point[:, None], room)[:, 0]


def _resolved(on: Transcription, points: np.ndarray, tolerance: float) -> Transcription:
    """With a step that is short enough for most of the points."""
    while on.steps <= _MOST_STEPS:
        coarse, fine = on(points), replace(on, parts=2)(points)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num((np.abs(coarse - fine) / np.maximum(np.abs(fine), 1)).max(axis=0), nan=np.inf)
        if (error := np.quantile(errors, 0.75, method="lower")) <= tolerance:
            return on
        on = replace(on, step=on.step * float(np.clip(0.9 * (tolerance / error) ** 0.25, 0.25, 0.8)))
    raise UnsuitedError(
        f"{on.problem.source}: control: {_MOST_STEPS:,} steps of RK4 give no accurate result, so the model is too "
        f"stiff or is not finite in these ranges. {INSTEAD}"
    )


def _halved(times: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    return np.union1d(times, ((times[:-1] + times[1:]) / 2)[chosen])


def _refined(solved: _Solved) -> Transcription:
    """The intervals that hold most of the gain are halved, as in Dörfler's marking."""
    on, shares = solved.on, solved.gains
    order = np.argsort(-shares)
    count = 1 + np.searchsorted(np.cumsum(shares[order]), _MARKED_SHARE * shares.sum())
    mesh = _halved(on.mesh, order[:count])
    # Beside a long interval, a short one would get a spike that makes up for it.
    while len(uneven := _far_longer_than_a_neighbour(np.diff(mesh))):
        mesh = _halved(mesh, uneven)
    samples = np.unique([*on.samples, *_halved(mesh), *solved.overshoots[1]]) if on.problem.ceilings else mesh
    return replace(on, mesh=mesh, samples=samples, rounding=max(on.rounding / 4, _SHARPEST))


def _far_longer_than_a_neighbour(lengths: np.ndarray) -> np.ndarray:
    return np.flatnonzero(lengths > 3 * np.minimum(np.append(lengths[1:], np.inf), np.append(np.inf, lengths[:-1])))


def _answer(solved: _Solved, has_settled: bool) -> OptimalControl:
    on, point = solved.on, solved.point.copy()
    unit = point[on.places[1].start : -1]
    is_beside = np.abs(unit - unit.round()) < _ON_A_BOUND
    unit[is_beside] = unit[is_beside].round()
    if solved.is_feasible and _tight(on, point[:, None])[-1, 0] > _SPARE / 2:  # even that spoilt a requirement
        point = solved.point
    box, unit_controls = on.problem.controls, on.controls_in(point).T
    controls = (1 - unit_controls) * box.low[:, None] + unit_controls * box.high[:, None]
    adjoints = on.costates(solved.point, solved.weights)[:, np.searchsorted(on.samples, on.mesh)]
    parameters = on.inputs(point[:, None])[on.places[1], 0]
    converged = has_settled and solved.minimum.converged
    return OptimalControl(on.mesh, controls, parameters, adjoints, solved.gap, converged, solved.objective, solved.miss)
