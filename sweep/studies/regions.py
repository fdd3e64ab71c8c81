"""What is stable in each part of a plane, as a picture whose edges are the plane's curves."""

import numpy as np

from scenarios.scenario import Draft, Scenario
from scenarios.scenario.grid import Points
from sweep.analysis.continuation.plane import STARTS, Excess, Plane
from sweep.integration.planning import choose_plan
from sweep.integration.solver import FADING, Solver
from sweep.store.flags import Fate

REGIONS = (
    "no disease",
    "endemic",
    "bistable",
    "oscillating",
    "bistable, with a cycle",
    "burns out",
    "disease persists",
)
_NONE, _ENDEMIC, _BISTABLE, _OSCILLATING, _WITH_CYCLE, _BURNS_OUT, _PERSISTS = range(len(REGIONS))
_PIXELS, _STRIDE = 480, 24  # along a side of the picture, and between the first points that are classified
_CLEARANCE = 2  # pixels between a curve and a point that is to speak for one side of it
_ROUNDS, _ADDED = 2, 400  # of further points, where the first leave a region unclear
_MOST_CYCLES = 400  # in a run that shows whether an unstable state has a cycle round it


def regions(plane: Plane, scenario: Scenario, periodic: Excess | None) -> np.ndarray:
    """Codes by the first parameter and the second. Each part that the curves enclose is judged at points within it.

    Where those disagree, it has an edge that no curve follows, such as a homoclinic one, and more points go there.
    """
    from scipy import ndimage

    parts, count = ndimage.label(~_drawn(plane))
    depth = (
        ndimage.distance_transform_edt(np.pad(parts > 0, 1, "edge"))[1:-1, 1:-1] if plane.curves else parts * _PIXELS
    )
    codes, wanted = np.full(parts.shape, -1), np.zeros(parts.shape, bool)
    wanted[_STRIDE // 2 :: _STRIDE, _STRIDE // 2 :: _STRIDE] = True
    wanted &= depth > _CLEARANCE
    wanted[tuple(np.transpose(ndimage.maximum_position(depth, parts, range(1, count + 1))))] = True
    for _ in range(_ROUNDS + 1):
        columns = plane.at((np.array(np.nonzero(wanted)) + 0.5) / _PIXELS)
        codes[wanted] = (
            np.where(periodic(columns) > 0, _PERSISTS, _NONE) if periodic else _judged(plane, scenario, columns)
        )
        picture = _spread(codes, parts)
        is_edge = np.zeros(parts.shape, bool)
        for axis in (0, 1):
            is_edge |= (np.diff(picture, axis=axis, prepend=-2) != 0) & (np.diff(parts, axis=axis, prepend=-2) == 0)
        candidates = np.flatnonzero(
            ndimage.binary_dilation(is_edge & (parts > 0), iterations=4) & (depth > _CLEARANCE) & (codes < 0)
        )
        if not len(candidates):
            break
        wanted[:] = False
        wanted.flat[np.random.default_rng(0).permutation(candidates)[:_ADDED]] = True
    return _nearest(picture, parts > 0)


def _drawn(plane: Plane) -> np.ndarray:
    lines = np.zeros((_PIXELS, _PIXELS), bool)
    for curve in plane.curves:
        pixels = plane.shares_of(np.array([curve.values, curve.against])) * _PIXELS
        lengths = np.append(0, np.cumsum(np.hypot(*np.diff(pixels))))
        along = np.append(np.arange(0, lengths[-1], 0.25), lengths[-1])
        lines[tuple(np.interp(along, lengths, row).astype(int).clip(0, _PIXELS - 1) for row in pixels)] = True
    return lines


def _nearest(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return np.asarray(
        values[tuple(ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True))]
    )


def _spread(codes: np.ndarray, parts: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    picture = np.full(parts.shape, -1)
    for label, box in enumerate(ndimage.find_objects(parts), 1):
        is_own = parts[box] == label
        is_known = is_own & (codes[box] >= 0)
        seen = np.unique(codes[box][is_known])
        picture[box][is_own] = seen[0] if len(seen) == 1 else _nearest(codes[box], is_known)[is_own]
    return picture


def _judged(plane: Plane, scenario: Scenario, columns: np.ndarray) -> np.ndarray:
    endemic, count = plane.endemic, columns.shape[1]
    is_free = np.zeros(count, bool)
    if endemic.disease_free:
        is_free = endemic.spectrum(columns, endemic.in_order(endemic.disease_free(columns)))[1]
    states, places = endemic.all_at(columns, 2 * STARTS)
    values, is_stable = endemic.spectrum(columns[:, places], states)
    steady = np.bincount(places[is_stable], minlength=count)
    has_cycle = (np.bincount(places, minlength=count) > 0) & ~is_free & (steady == 0)
    # What leaves an unstable focus may circle it, or go to one of the stable states. Only a run can tell.
    growing = (values.real > 0).sum(axis=1)
    uncertain = np.flatnonzero((growing > 0) & (growing % 2 == 0) & ~has_cycle[places])
    if len(uncertain) and not scenario.changes_with_time:
        points = plane.field.points(states[:, uncertain], columns[:, places[uncertain]])
        has_cycle[places[uncertain][_keeps_moving(plane, scenario, points, values[uncertain])]] = True
    others = steady + is_free
    choices = {_WITH_CYCLE: has_cycle & (others > 0), _OSCILLATING: has_cycle, _BISTABLE: others > 1}
    choices |= {_ENDEMIC: steady > 0, _NONE: is_free}
    return np.select(list(choices.values()), list(choices), _BURNS_OUT if endemic.burns_out else _PERSISTS)


def _keeps_moving(plane: Plane, scenario: Scenario, points: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    leading = np.take_along_axis(eigenvalues, eigenvalues.real.argmax(axis=1)[:, None], axis=1)[:, 0]
    end = float(np.quantile(np.minimum(40 / leading.real, _MOST_CYCLES * 2 * np.pi / np.abs(leading)), 0.9))
    points = points * np.append(np.where(plane.field.is_infected, 0.98, 1), [1, 1])[:, None]
    sample = dict(zip(plane.field.dynamics.varying, points[-2:], strict=True))
    sample |= dict(zip(plane.endemic.states, plane.field.whole(points), strict=True))
    time = {"end": end, "tolerance": 1e-4}
    run = Draft.of(scenario).replacing(sweep=None, sample=sample, time=time, outputs={"long_run": True}).checked()
    solver = Solver(run)
    results, _ = solver.solve(Points.of(run.grid.points().as_array()), choose_plan(solver))
    return np.asarray((results["long_run"] >= Fate.CYCLE) & ~results[FADING])
