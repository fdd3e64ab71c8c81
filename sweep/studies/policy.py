"""The result of `sweep.optimize`: as text, figures and a table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Course = dict[str, list[float]]  # "times" and "values"
Comparison = tuple[np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]  # times, and by label both trajectories


@dataclass(frozen=True)
class Requirement:
    condition: str
    met: bool
    probability: float | None  # the share of the draws that meet it
    value: float | None  # of a single comparison: the side that varies, or with draws its median
    limit: float | None


@dataclass(frozen=True, repr=False)
class Policy(Result):
    """The best that was found: if it is not `feasible`, the nearest miss."""

    title: str
    feasible: bool
    parameters: dict[str, float]
    objective: float
    requirements: list[Requirement]
    probability: float | None  # the share of the draws that meet them all
    minimize: list[str]
    trade_off: dict[str, Any] | None  # "parameters" and "objectives", each with a list for every name
    bounds: dict[str, tuple[float, float]]
    notes: list[str]
    converged: bool  # no way to a better policy nearby is left
    _labels: dict[str, str]
    _tried: tuple[np.ndarray, np.ndarray, np.ndarray]  # policies, their objectives, and whether they were feasible

    def sections(self) -> list[Section]:
        verdict = (
            "The best policy" if self.feasible else "No policy that was tried meets the requirements. The nearest miss"
        )
        verdict += "" if self.converged else " found (NOT converged)"
        verdict += f" for {self.minimize[0]} alone" if self.feasible and bool(self.trade_off) else ""
        rows = [
            (name, f"{x:z.8g}", "{:.5g} to {:.5g}".format(*self.bounds[name])) for name, x in self.parameters.items()
        ]
        is_mean = self.probability is not None and self.minimize[0] not in self.parameters
        lines = [f"{self.minimize[0]} = {self.objective:z.8g}" + (" on average" if is_mean else "")]
        lines += (
            [f"The requirements hold together in {self.probability:.1%} of the draws."]
            if self.probability is not None
            else []
        )
        checks = [
            (
                each.condition,
                ("met" if each.met else "NOT met")
                + ("" if each.probability is None else f", in {each.probability:.1%}"),
                *("" if x is None else f"{x:z.7g}" for x in (each.value, each.limit)),
            )
            for each in self.requirements
        ]
        curve = {**self.trade_off["objectives"], **self.trade_off["parameters"]} if self.trade_off else {}
        return [
            Section(verdict, rows, ("Parameter", "Value", "Searched")),
            Section("", lines),
            Section("", checks, ("Requirement", "", "Value" if self.probability is None else "Median", "Limit")),
            Section(
                "Trade-off",
                [tuple(f"{x:z.6g}" for x in row) for row in zip(*curve.values(), strict=True)],
                tuple(curve),
            ),
            Section("Notes", self.notes),
        ]

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        """The trade-off curve or, with one objective, the policies that were tried."""
        from sweep.plots import policies, style

        if self.trade_off:
            return style.save(policies.trade_off(self, self._labels, self._tried, style.Look(**look)), out)
        return style.save(policies.tried(self, self._labels, self._tried, style.Look(**look)), out)


@dataclass(frozen=True, repr=False)
class ControlledPolicy(Policy):
    """One with controls that vary in time, each linear between its times."""

    controls: dict[str, Course]
    adjoints: dict[str, Course]  # by compartment, what one more in it at that time would add to the cost
    optimality: float  # 0 where Pontryagin's principle holds
    _compare: Callable[[], Comparison]
    _time_unit: str

    def sections(self) -> list[Section]:
        first, *others = super().sections()
        rows = []
        for name, course in self.controls.items():
            times, values = course["times"], course["values"]
            mean = np.trapezoid(values, times) / times[-1]
            figures = (f"{x:z.5g}" for x in (min(values), max(values), mean))
            rows.append((name, *figures, "{:.5g} to {:.5g}".format(*self.bounds[name])))
        facts = f"On {len(times) - 1} intervals of time. Distance from the optimality conditions: {self.optimality:.1g}"
        return [
            Section(first.heading, rows, ("Control", "Lowest", "Highest", "Mean", "Allowed")),
            Section("", first.rows, first.header),
            Section("", [*others[0].rows, facts]),
            *others[1:],
        ]

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        """The controls, and the epidemic with and without them."""
        from sweep.plots import policies, style

        across = f"time [{self._time_unit}]"
        return style.save(policies.controlled(self, self._labels, self._compare(), across, style.Look(**look)), out)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the controls as a CSV file that `[inputs]` reads."""
        import pandas as pd

        columns = {"t": next(iter(self.controls.values()))["times"]}
        columns |= {name: course["values"] for name, course in self.controls.items()}
        with replacing(Path(path), overwrite, ".csv") as partial:
            pd.DataFrame(columns).to_csv(partial, index=False)
        return Path(path)


def still_rising(name: str, among: str = "") -> str:
    return (
        f"Under this policy {name} is still rising at the end{among}, so peak_{name} is only its highest so far. "
        "Try a later end."
    )
