"""What the results of all studies share."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.fields import to_number
from scenarios.language.names import canonical
from scenarios.model import display
from scenarios.scenario import Draft
from scenarios.scenario.axes import require_pair


@dataclasses.dataclass(frozen=True)
class Section:
    """Lines of text or equations, or with a header, the rows of a table."""

    heading: str
    rows: list[Any]
    header: tuple[str, ...] = ()

    def text(self) -> str:
        body = display.text_table(self.header, self.rows) if self.header else "\n".join(map(str, self.rows))
        return f"{self.heading}\n{body}".strip()

    def html(self) -> str:
        if self.header:
            return display.html_heading(self.heading) + display.html_table(self.header, self.rows)
        runs = itertools.groupby(self.rows, lambda row: isinstance(row, display.Equation))
        parts = (display.html_mathematics(run) if is_typeset else display.html_lines(run) for is_typeset, run in runs)
        return display.html_heading(self.heading) + "".join(parts)


class Result:
    """Shown as text in a terminal and as HTML in a notebook, from the same sections."""

    title: str

    def sections(self) -> list[Section]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values. A number that is not finite is None."""
        return dict(jsonable(self))

    def __repr__(self) -> str:
        return "\n\n".join([self.title, *(section.text() for section in self.sections() if section.rows)])

    def _repr_html_(self) -> str:
        return display.html_section(self.title, *(section.html() for section in self.sections() if section.rows))


def jsonable(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: jsonable(item) for name, item in vars(value).items() if not name.startswith("_")}
    if isinstance(value, Mapping):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return jsonable([value.real, value.imag])
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value


def rounded(value: Any) -> str:
    """For a table."""
    return "none" if np.isnan(x := float(value)) else f"{x:,.0f}" if 1e3 <= abs(x) < 1e12 else f"{x:z.4g}"


def at_one_point(draft: Draft) -> Draft:
    """Without the grid, the time span and the outputs: the model at the scenario's own values."""
    return draft.timeless().replacing(sweep=None, sample=None, cases=None, outputs=None)


def left_out(draft: Draft, kept: Collection[str] = ()) -> list[str]:
    """A note on the parts of the grid that a study at one point does not use."""
    dropped = [f"[{key}]" for key in ("sample", "cases") if draft.table(key)]
    dropped += [f"the sweep of {name}" for name in draft.table("sweep") if canonical(name) not in kept]
    return [f"Not used here: {', '.join(dropped)}. Those parameters keep their own values."] if dropped else []


def require_range(name: str, ends: Any) -> list[float]:
    """The two ends as numbers, the lower first."""
    pair = require_pair(name, ends)
    try:
        return sorted(to_number(pair.get(key)) for key in ("from", "to"))
    except SweepError as error:
        raise SweepError(f"{name}: each end of the range {error}") from None
