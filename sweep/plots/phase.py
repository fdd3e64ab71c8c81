"""Phase portraits: trajectories in the plane of two variables, with the nullclines and the equilibria."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scenarios.errors import SweepError, first_few
from scenarios.language.names import display
from scenarios.scenario.randomness import RUN
from sweep.analysis.continuation.phase_plane import PhasePlane
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.analysis.structure.caveats import time_note
from sweep.plots.layers import Layer
from sweep.plots.style import GREY, LINE_COLOURS, Look, finished, label, literal, panels, setting
from sweep.store.reading import scenario_of

_CELLS, _ARROWS = 160, 14  # along each axis
_MARGIN, _NEAR = 0.06, 2  # of the trajectories' extent: the room round them, and how far off an equilibrium may lie
_NULLCLINES: tuple[tuple[Any, str], ...] = ("--", "#444444"), (":", "black")


@dataclass
class _Portrait:
    """The trajectories that share one set of nullclines."""

    plane: PhasePlane | None
    equilibria: list[tuple[float, float, bool]]
    paths: list[tuple[str, np.ndarray]] = field(default_factory=list)  # each with its name


def portraits(across: Layer, up: Layer, dataset: xr.Dataset, title: str, look: Look, notes: list[str]) -> Figure:
    """The layers have time and at most one more dimension. Its values share a panel if they share their rates."""
    pair, told = (str(across.data.name), str(up.data.name)), len(notes)
    dim = next((str(each) for each in across.data.dims if each != "time"), None)
    space, found = _state_space(dataset, pair, notes), list[_Portrait]()
    is_flagged = across.flagged.all("time").values.ravel()
    notes += [f"{is_flagged.sum()} flagged, and not drawn."] if is_flagged.any() else []
    if is_flagged.all():
        raise SweepError("every trajectory here is flagged or pending. See `sweep status`.")
    both = xr.concat([across.data, up.data.assign_coords(across.data.coords)], "@pair", coords="minimal")
    for place in np.flatnonzero(~is_flagged):
        path = both.isel({dim: place} if dim else {})
        name = (
            setting(dim, path[dim].values.item(), both[dim].values if both[dim].dtype.kind == "f" else ())
            if dim
            else ""
        )
        plane = _plane(space, pair, path, notes) if space else None
        own = _Portrait(plane, _equilibria(plane, notes))
        if (same := next((each for each in found if _is_alike(each, own, both)), own)) is own:
            found.append(own)
        same.paths.append((name, path.transpose("@pair", "time").values))
    if RUN not in dataset.coords and any(_is_jagged(path) for each in found for _, path in each.paths):
        notes.append("For smoother lines, lower save_every in [time].")
    figure, axes = panels(len(found), f"{title}\n{' '.join(dict.fromkeys(notes[told:]))}", look, share_y=False)
    entries = []
    for panel, portrait in zip(axes, found, strict=True):
        panel.set(xlabel=label(across.data), ylabel=label(up.data))
        entries += _draw(panel, portrait, pair, look)
        if len(found) > 1:
            panel.set_title(literal(first_few([name for name, _ in portrait.paths], 2)), fontsize=10)
    return finished(figure, axes, look, entries, values_on=None)


def _is_jagged(path: np.ndarray) -> bool:
    """Whether several steps that are long enough to see turn by more than half a radian."""
    across, up = np.diff(path) / np.maximum(np.ptp(path, axis=1, keepdims=True), 1e-300)
    steps = across + 1j * up
    return bool(((np.abs(np.angle(steps[1:] * steps[:-1].conj())) > 0.5) & (np.abs(steps[1:]) > 0.05)).sum() > 2)


def _state_space(dataset: xr.Dataset, pair: tuple[str, str], notes: list[str]) -> StateSpace | None:
    try:
        scenario = scenario_of(dataset)
        if others := [name for name in pair if name not in scenario.model.compartments]:
            notes.append(f"There are no nullclines, since {others[0]} is not a single compartment.")
            return None
        space = StateSpace(scenario)
    except SweepError as error:
        notes.append(f"There are no nullclines: {error}")
        return None
    if time_note(space.dynamics):
        when = "of the rates at t = 0" if space.dynamics.forcing.period is None else "of the average rates"
        notes.append(f"The nullclines and equilibria are those {when}.")
    return space


def _plane(space: StateSpace, pair: tuple[str, str], path: xr.DataArray, notes: list[str]) -> PhasePlane | None:
    if missing := [name for name in space.dynamics.varying if name not in path.coords]:
        notes.append(f"There are no nullclines, since the result has lost the value of {missing[0]}.")
        return None
    plane = PhasePlane(space, pair, np.array([float(path[name]) for name in space.dynamics.varying]).reshape(-1, 1))
    if not np.isfinite(plane.rates_at(path.transpose("@pair", "time").values)).any():
        notes.append(f"There are no nullclines: they depend on {first_few(plane.at_rest, 6)}, which cannot be at rest.")
    elif plane.at_rest:
        notes.append(f"The nullclines are for {first_few(plane.at_rest, 6)} at rest.")
    return plane


def _is_alike(earlier: _Portrait, later: _Portrait, paths: xr.DataArray) -> bool:
    if (first := earlier.plane) is None or (second := later.plane) is None:
        return earlier.plane is later.plane
    if len(earlier.equilibria) != len(later.equilibria) or not np.allclose(
        earlier.equilibria, later.equilibria, 1e-4, 0
    ):
        return False
    places = paths.transpose("@pair", ...).values.reshape(2, -1)
    places = places[:, :: max(1, places.shape[1] // 200)]
    one, other = first.rates_at(places), second.rates_at(places)
    is_same = np.allclose(one, other, rtol=1e-7, atol=1e-9 * np.nanmax(np.abs(one), initial=0), equal_nan=True)
    return bool(is_same and (np.isfinite(one).any() or (first.point == second.point).all()))


def _equilibria(plane: PhasePlane | None, notes: list[str]) -> list[tuple[float, float, bool]]:
    if plane is None:
        return []
    if not plane.dynamics.infected:
        notes.append("No equilibrium is marked, since the model names no `infected`.")
        return []
    if unread := [name for name in plane.pair if name not in plane.regime.dynamics.rates]:
        notes.append(f"No equilibrium is marked, since {unread[0]} only accumulates.")
        return []
    try:
        return plane.equilibria()
    except SweepError:
        notes.append("No equilibrium is marked. `sweep analyze` says why.")
        return []


def _window(portrait: _Portrait, look: Look) -> np.ndarray:
    """The ends of each axis. They take in the equilibria that are near."""
    places = np.hstack([path for _, path in portrait.paths])
    low, high = np.nanmin(places, axis=1), np.nanmax(places, axis=1)
    reach = _NEAR * np.maximum(high - low, np.abs(high))
    for place in (np.array(each[:2]) for each in portrait.equilibria):
        if ((low - reach <= place) & (place <= high + reach)).all():
            low, high = np.minimum(low, place), np.maximum(high, place)
    room = _MARGIN * np.where(high > low, high - low, np.abs(high) + 1)
    ends = np.column_stack([low - room, high + room])
    if look.scale == "log":
        if not (positive := places[1][places[1] > 0]).size:
            raise SweepError("scale: there is no value above 0 to show on a log scale. Use a linear one.")
        ends[1] = positive.min() / 2, high[1] * 2
    ends[1] = [own if limit is None else limit for own, limit in zip(ends[1], look.limits, strict=True)]
    return ends


def _draw(panel: Axes, portrait: _Portrait, pair: tuple[str, str], look: Look) -> list[Any]:
    ends, entries = _window(portrait, look), []
    panel.set(xlim=ends[0], ylim=ends[1], yscale=look.scale or "linear")
    is_named = len(portrait.paths) > 1
    for count, (name, path) in enumerate(portrait.paths):
        colour = LINE_COLOURS[count % len(LINE_COLOURS)]
        entries += panel.plot(*path, color=colour, label=" " + literal(name, 36), zorder=3)[:is_named]
        panel.plot(*path[:, 0], "s", color=colour, markersize=4, zorder=3)
        _arrow(panel, path, colour)
    entries.append(Line2D([], [], marker="s", markersize=4, linestyle="", color="#555555", label="start"))
    if portrait.plane:
        entries += _nullclines(panel, portrait.plane, ends, pair)
    for x, y, is_stable in portrait.equilibria:
        name, face = ("stable", "black") if is_stable else ("unstable", "white")
        is_inside = ends[0, 0] <= x <= ends[0, 1] and ends[1, 0] <= y <= ends[1, 1]
        name += " equilibrium" + ("" if is_inside else f" beyond the axes, at ({x:.3g}, {y:.3g})")
        entries += panel.plot(x, y, "o", color="black", markerfacecolor=face, markersize=8, label=name, zorder=4)
    return entries


def _arrow(panel: Axes, path: np.ndarray, colour: str) -> None:
    """A third of the way along, as the eye measures it."""
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(np.hypot(*np.diff(panel.transData.transform(path.T), axis=0).T), posinf=0)
    if steps.sum() > 20:
        first = int(np.searchsorted(steps.cumsum(), steps.sum() / 3))
        style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14, "linewidth": 0}
        panel.annotate("", tuple(path[:, first + 1]), tuple(path[:, first]), arrowprops=style, zorder=3).set_in_layout(
            False
        )


def _nullclines(panel: Axes, plane: PhasePlane, ends: np.ndarray, pair: tuple[str, str]) -> list[Line2D]:
    is_log, lines, entries = panel.get_yscale() == "log", [], []
    for name, (low, high), is_geometric in zip(pair, ends, (False, is_log), strict=True):
        if name not in plane.dynamics.scenario.model.allow_negative:  # where one is 0, its rate often is too
            low = max(low, low if is_geometric else 1e-6 * high)
        lines.append((np.geomspace if is_geometric else np.linspace)(low, high, _CELLS))
    grid = np.array(np.meshgrid(*lines))
    rates = np.ma.masked_invalid(plane.rates_at(grid.reshape(2, -1)).reshape(grid.shape))
    for name, rate, (dash, colour) in zip(pair, rates, _NULLCLINES, strict=True):
        if rate.count() and rate.min() < 0 < rate.max():
            panel.contour(*lines, rate, [0], colors=colour, linestyles=dash, linewidths=1.3)
            entries.append(Line2D([], [], color=colour, linestyle=dash, label=literal(f"d{display(name)}/dt = 0")))
    if rates.count() and not (plane.at_rest or is_log):
        some = (slice(None), *[slice(_CELLS // _ARROWS // 2, None, _CELLS // _ARROWS)] * 2)
        spans = np.ptp(ends, axis=1)[:, None, None]
        directions = rates[some] / np.ma.hypot(*(rates[some] / spans)) / (2 * _ARROWS)
        panel.quiver(*grid[some], *directions, color=GREY, angles="xy", scale_units="xy", scale=1, pivot="middle")
    return entries
