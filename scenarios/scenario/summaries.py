"""The registry of summaries, such as `peak_X`. A new one is a row, if a kernel's measure of X or of -X gives it."""

from dataclasses import dataclass
from enum import Enum, auto


class Measure(Enum):
    """What a kernel can keep of a quantity over a run."""

    FINAL = auto()
    MAXIMUM = auto()
    TIME_OF_MAXIMUM = auto()
    INTEGRAL = auto()
    FIRST_TIME = auto()  # at which it exceeds 0, or NaN if it never does


@dataclass(frozen=True)
class Summary:
    measure: Measure
    wording: str  # before the quantity's own
    is_of_negative: bool = False  # the measure is taken of -X, and unless it is a time, its sign is turned back

    @property
    def is_time(self) -> bool:
        return self.measure in (Measure.TIME_OF_MAXIMUM, Measure.FIRST_TIME)

    def unit(self, own: str, time_unit: str) -> str:
        """From that of the quantity, which is empty if it is not known."""
        if self.is_time or (self.measure is Measure.INTEGRAL and own == "1"):
            return time_unit
        if self.measure is not Measure.INTEGRAL or not own:
            return own
        return own.removesuffix(f"/{time_unit}") if own.endswith(f"/{time_unit}") else f"{own} × {time_unit}"


SUMMARIES = {
    "peak": Summary(Measure.MAXIMUM, "peak of"),
    "peak_time": Summary(Measure.TIME_OF_MAXIMUM, "time of the peak of"),
    "lowest": Summary(Measure.MAXIMUM, "lowest", is_of_negative=True),
    "final": Summary(Measure.FINAL, "final"),
    "total": Summary(Measure.INTEGRAL, "total"),
    "first_time": Summary(Measure.FIRST_TIME, "first time of"),
}


def summary_named(name: str) -> Summary | None:
    """That which a result's name begins with. `peak_time_I` is no peak of `time_I`."""
    kinds = [kind for kind in SUMMARIES if name.startswith(f"{kind}_")]
    return SUMMARIES[max(kinds, key=len)] if kinds else None


def is_first_time(name: str) -> bool:
    """Whether a result is one whose NaN means that it never came."""
    summary = summary_named(name)
    return summary is not None and summary.measure is Measure.FIRST_TIME
