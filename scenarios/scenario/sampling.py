"""Reading `[sample]`: designs that spread points over several parameters at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.fields import Checker, Entries, Schema, Whole
from scenarios.model.parameters import Parameter
from scenarios.scenario.axes import Interval
from scenarios.scenario.grid import Axis

MORRIS_LEVELS = 4


class _Settings(Schema):
    method: Literal["sobol", "lhs", "saltelli", "morris"] = "sobol"
    count: Whole = 1024
    seed: Whole = 0


@dataclass(frozen=True)
class Sample:
    """A design. `count` is the number of points, or for saltelli and morris the number of groups of points."""

    method: str
    count: int
    seed: int
    ranges: Mapping[str, Interval]

    @property
    def size(self) -> int:
        return self.count * {"saltelli": len(self.ranges) + 2, "morris": len(self.ranges) + 1}.get(self.method, 1)

    @property
    def unit_problem(self) -> dict[str, Any]:
        """SALib's description of the unit cube that the design is drawn in."""
        return {"num_vars": len(self.ranges), "names": list(self.ranges), "bounds": [[0.0, 1.0]] * len(self.ranges)}

    def unit_points(self) -> np.ndarray:
        from scipy.stats import qmc

        if self.method == "lhs":
            return qmc.LatinHypercube(len(self.ranges), rng=self.seed).random(self.count)
        if self.method == "sobol":
            return qmc.Sobol(len(self.ranges), rng=self.seed).random_base2((self.count - 1).bit_length())[: self.count]
        from SALib.sample import morris, sobol

        if self.method == "saltelli":
            return sobol.sample(self.unit_problem, self.count, calc_second_order=False, seed=self.seed)
        return morris.sample(self.unit_problem, self.count, num_levels=MORRIS_LEVELS, seed=self.seed)

    def axis(self) -> Axis:
        values = {}
        for (name, interval), unit in zip(self.ranges.items(), self.unit_points().T, strict=True):
            low, high = sorted(interval.ends())
            if interval.scale == "log":
                spread = np.exp(np.log(low) + unit * (np.log(high) - np.log(low)))
            else:
                spread = low + unit * (high - low)
            values[name] = np.clip(spread, low, high)  # rounding must not cross a bound
        return Axis("sample", values)

    def to_dict(self) -> dict[str, Any]:
        ranges = {name: item.model_dump(by_alias=True, exclude_defaults=True) for name, item in self.ranges.items()}
        return {"method": self.method, "count": self.count, "seed": self.seed, **ranges}


def read_sample(check: Checker, raw: Entries, parameters: Mapping[str, Parameter]) -> Sample | None:
    before = check.count
    intervals = {key: entry for key, entry in raw.items() if isinstance(entry, Mapping) or key in parameters}
    settings = check.table("sample", _Settings, {key: entry for key, entry in raw.items() if key not in intervals})
    ranges = {}
    for name, entry in check.named("sample", intervals, parameters, "parameter").items():
        ranges[name] = check.table(f"sample.{name}", Interval, entry)
        try:
            if objection := parameters[name].objection(np.array(ranges[name].ends())):
                raise SweepError(objection)
        except SweepError as error:
            check.add(f"sample.{name}", str(error))
    sample = Sample(settings.method, settings.count, settings.seed, ranges)
    if not intervals:
        check.add("sample", "names no parameter. Add a line such as beta = { from = 0.1, to = 0.5 }.")
    if not 1 <= sample.size <= limits.AXIS_VALUES or sample.size * len(ranges) > 10 * limits.AXIS_VALUES:
        check.add("sample.count", f"a sample needs from 1 to {limits.AXIS_VALUES:,} points. Change the count.")
    elif sample.method == "saltelli" and sample.count & (sample.count - 1):
        check.add("sample.count", f"must be a power of 2 for Sobol indices. Use {2 ** sample.count.bit_length()}.")
    if not 0 <= sample.seed < 2**32:
        check.add("sample.seed", "must be from 0 to 4294967295.")
    return sample if check.count == before else None
