"""What a method must give. Controllers, events and outputs know no more of it than this.

A `Method` is a row of the registry: a name, what the solver plan needs in order to choose it, and a function from a
model's right-hand side to a `Stepper`. A stepper has the statements of one step, and says what any expression of the
states is worth along it. There are two kinds:

- an `AdaptiveStepper` keeps the old state beside the new and estimates its error, so a step can be tried again. If it
  is a `SeriesStepper`, it knows the solution as a polynomial before the step's length is chosen;
- a `FixedStepper` takes each step once, in place, which saves a store and a load of every state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from kernels.ir.arithmetic import fma, fused, rate_of_change
from kernels.ir.statements import (
    EACH,
    SOURCE,
    TARGET,
    Array,
    Assign,
    Call,
    Place,
    Statement,
    Values,
    assign,
    count_of,
    end_to_end,
    for_range,
    stretch,
    substituted,
)
from kernels.ir.variables import NOW, STEP
from kernels.methods.pulses import pulse_sources
from kernels.transforms.hoisting import Hoisting
from scenarios.language.algebra import gradients
from scenarios.language.arrays import UNROLLED, Sizes, mixes_entries
from scenarios.language.expr import TIME, ZERO, Expr, names_in, put_in, replace, some, symbol, total, where


@dataclass(frozen=True, eq=False)
class Method:
    name: str  # as a store keeps it
    title: str
    family: str  # what `[time] method` calls it and its like
    stepper: Callable[[RightHandSide], Stepper]
    is_adaptive: bool = True  # its stepper is an `AdaptiveStepper`
    is_implicit: bool = False  # it is stable on a stiff model
    error_order: int = 5  # the power of the step by which the error that it controls grows
    step_cost: float = 1.0  # in steps of RK4, as measured on the benchmarks' models
    most_evaluations: int = 4  # of the right-hand side in a step, with its other work counted as such
    # The loosest local tolerance that a pilot may give it, as a share of the sweep's tolerance.
    loosest: float = 1.0
    # Of the methods of a family that suit the tolerance and the number of events, that of least work is taken.
    suits: Callable[[float, int], bool] = lambda tolerance, events: True
    # The rest of a step's arithmetic for some equations, such as linear algebra, or None if they are too large for it.
    further_operations: Callable[[Mapping[str, Expr], Sizes], int | None] = lambda rates, sizes: 0


@dataclass(frozen=True)
class Ends:
    """A quantity at the two ends of a step, and how much it would change over the step at the slope of each."""

    before: Expr
    first: Expr
    after: Expr
    last: Expr


class RightHandSide:
    """The rates of the model's states, and of further states that are integrals and feed nothing back."""

    def __init__(
        self,
        rates: Mapping[str, Expr],
        integrals: Mapping[str, Expr],
        is_narrow: bool = False,
        can_idle: bool = False,
        followed: Sequence[Expr] = (),
        sizes: Sizes = UNROLLED,
    ) -> None:
        self.followed = followed  # quantities whose roots or maxima are looked for within a step
        self.model, self.integrals, self.plain = rates, integrals, {**rates, **integrals}
        self.states, self.sizes = list(self.plain), sizes
        self.places = dict(zip(self.states, end_to_end(sizes(symbol(name)) for name in self.states), strict=True))
        self.whole = range(sum(map(count_of, self.places.values())))
        self.is_timed = TIME.name in names_in(self.plain.values())
        self.is_narrow = is_narrow  # the working precision is float32
        self._can_idle = can_idle

    def unless_idle(self, new: Expr, old: Expr) -> Expr:
        """While other points step to their events, this one takes steps of length 0, which must leave no trace."""
        return where(STEP > 0, new, old) if self._can_idle else new

    def each(self, comment: str, values: Values) -> Statement:
        """An assignment for every state, in which `Array.each` is its entry."""
        if self.sizes:
            return substituted([assign(comment, values)], {EACH: stretch(self.whole)})[0]
        return for_range(EACH, 0, len(self.whole), assign(comment, values))

    def add_squares(self, gaps: Mapping[Expr, Expr]) -> Statement:
        """To each norm, that of its gap in every state. Of thousands of states, only the largest counts."""
        if self.sizes:
            return self.each("", {norm: norm + self.sizes.highest(gap * gap) for norm, gap in gaps.items()})
        return self.each("", {norm: fma(gap, gap, norm) for norm, gap in gaps.items()})


class Stepper(ABC):
    rhs: RightHandSide
    state: Mapping[str, Expr]  # where each state is kept between steps
    start_time: Expr  # of the step in hand
    routines: Mapping[str, Assign] = {}

    @abstractmethod
    def interpolated(self, name: str, x: Expr) -> Expr:
        """A state at a share x of the step."""

    @abstractmethod
    def cut(self, x: Expr) -> Values:
        """Make the step end at a share x of its length."""

    def start(self) -> list[Statement]:
        """Before a point's first step."""
        return []

    def restart(self) -> list[Statement]:
        """After the equations or the state have jumped, and before the first step."""
        return []

    def after_jump(self, names: Iterable[str]) -> Values:
        """What else to set where a rule gives some states new values."""
        return {}

    def present(self, expr: Expr) -> Expr:
        """An expression of the states and t, between two steps."""
        return _at(expr, self.state, NOW)

    def along(self, expr: Expr, x: Expr) -> Expr:
        states = {name: self.interpolated(name, x) for name in expr.names if name in self.state}
        return put_in([expr], states | {TIME.name: fma(x, STEP, self.start_time)})[0]


def _at(expr: Expr, state: Mapping[str, Expr], time: Expr) -> Expr:
    return put_in([expr], {name: state[name] for name in expr.names if name in state} | {TIME.name: time})[0]


class FixedStepper(Stepper):
    """A step goes from t by STEP, with each state in a variable of its own name."""

    start_time = TIME
    new_state: Mapping[str, Expr]  # in terms of what the last stage reads, like the next two
    first_rates: Mapping[str, Expr]
    last_rates: Mapping[str, Expr]
    has_accurate_interpolant = False  # it is far better than Hermite's cubic

    @abstractmethod
    def stages(self, alongside: Values, is_interpolated: bool) -> list[Statement]:
        """The values `alongside` are assigned with the new state, and so can still read the old."""

    def ends(self, expr: Expr) -> Ends:
        """For use `alongside`, with each slope for a unit of time."""
        at_end = {self.state[name]: value for name, value in self.new_state.items()} | {TIME: TIME + STEP}
        if mixes_entries([expr]):
            slopes = {name: symbol(f"@slope {name}") for name in self.state}
            slope = rate_of_change(expr, slopes)
            [before] = replace([slope], {slopes[name]: rate for name, rate in self.first_rates.items()})
            after = replace([expr, slope], at_end | {slopes[name]: rate for name, rate in self.last_rates.items()})
            return Ends(expr, before, *after)
        first = fused({"": expr} | gradients([expr], [*self.state, TIME.name])[0], self.state)
        last = dict(zip(first, replace(first.values(), at_end), strict=True))

        moving = [name for name in self.state if name in first]
        slope_before = total(first[name] * self.first_rates[name] for name in moving) + first.get(TIME.name, ZERO)
        slope_after = total(last[name] * self.last_rates[name] for name in moving) + last.get(TIME.name, ZERO)
        return Ends(first[""], slope_before, last[""], slope_after)

    @abstractmethod
    def errors(self) -> tuple[list[Expr], Expr]:
        """After a step, the local error of each state of the model, but for a factor that follows."""


# An adaptive step goes from (NOW, STATE), where the rates are RATE, to (ARRIVAL, NEXT), where they are NEXT_RATE.
STATE, RATE, NEXT, NEXT_RATE = map(Array, ("y", "k1", "y_next", "k_next"))
STAGE_STATE = Array("y_stage")
ARRIVAL = symbol("@arrival")
WEIGHT = Array("weight")  # 1 over the error that each state may have
ERROR = symbol("@error")  # the squared norm of the weighted error: at most 1 in a step that is good enough
ANY_STATE = symbol("@state")  # the one that a loop over the states has reached


class AdaptiveStepper(Stepper):
    """The right-hand side is a routine, which is compiled once however many stages call it.

    Its forcing, the parts that depend on time but on no state, is set before each call.
    """

    start_time = NOW
    error_order: int  # the estimate shrinks as this power of the step
    first_slope, last_slope = RATE, NEXT_RATE  # of the interpolant, ready after `attempt`
    is_stability_limited = ZERO  # after `estimate`: a fast rate, and not the solution, is what limits the step
    iterates = False  # `attempt` needs WEIGHT, to know when to stop

    def __init__(self, rhs: RightHandSide) -> None:
        self.rhs, self.each = rhs, rhs.each
        self.places: dict[str, Expr | Place] = {**rhs.places, ANY_STATE.name: EACH}
        self.state = {name: STATE[place] for name, place in self.places.items()}
        rates = put_in(fused(rhs.plain, rhs.states).values(), SOURCE.entries(rhs.places))
        routine = assign("", {TARGET[place]: rate for place, rate in zip(rhs.places.values(), rates, strict=True)})
        self._forcing = Hoisting([routine], "forcing", names_in(rates) - {SOURCE.name}, [TIME.name], bare=True)
        self.routines = {"rates": self._forcing.cut(routine)}
        self.pulses = pulse_sources([*rhs.plain.values(), *rhs.followed], rhs.states)

    @abstractmethod
    def attempt(self) -> list[Statement]:
        """Set NEXT and NEXT_RATE."""

    @abstractmethod
    def estimate(self) -> list[Statement]:
        """Set ERROR, from WEIGHT."""

    def prepare_interpolant(self) -> list[Statement]:
        """Make `interpolated` ready, and add its error to ERROR. A step that nothing looks into does without."""
        return []

    def start(self) -> list[Statement]:
        return [self.each("", {self.last_slope.each: 0})]

    def restart(self) -> list[Statement]:
        # A routine writes in every lane, and the other lanes still need their rates.
        return [self.forcing([0]), *self.rates(0, STATE, STAGE_STATE), self.each("", {RATE.each: STAGE_STATE.each})]

    def cut(self, x: Expr) -> Values:
        values = {}
        for name, place in self.rhs.places.items():
            value = values[NEXT[place]] = self.interpolated(name, x)
            values[self.last_slope[place]] = rate_of_change(value, {x.name: 1 / STEP})
        return values

    def on_arrival(self, expr: Expr) -> Expr:
        return _at(expr, self._entries_in(expr, NEXT), ARRIVAL)

    def ends(self, expr: Expr) -> Ends:
        first, last = (
            STEP * rate_of_change(expr, self._entries_in(expr, slope)) for slope in (self.first_slope, self.last_slope)
        )
        return Ends(self.present(expr), self.present(first), self.on_arrival(expr), self.on_arrival(last))

    def control_points(self, expr: Expr, level: Expr = ZERO) -> list[Expr]:
        """Of a quantity over the step, less a level: here those of Hermite's cubic. See `bernstein.py`."""
        ends = self.ends(expr - level)
        return [ends.before, fma(1 / 3, ends.first, ends.before), fma(-1 / 3, ends.last, ends.after), ends.after]

    @property
    def is_unresolved(self) -> Expr:
        """After `attempt`: whether the step is too long for a reason that its error does not show."""
        return some(self.rhs.sizes.highest(each.may_hide_pulse(self.control_points(each.expr))) for each in self.pulses)

    def _entries_in(self, expr: Expr, array: Array) -> dict[str, Expr]:
        return {name: array[self.places[name]] for name in expr.names if name in self.places}

    def _forcing_at(self, share: float) -> dict[Expr, Expr]:
        values = replace(self._forcing.values.values(), {TIME: fma(share, STEP, NOW)})
        return {symbol(f"{each.name} at {share:.4f}"): x for each, x in zip(self._forcing.values, values, strict=True)}

    def forcing(self, shares: Iterable[float]) -> Assign:
        """Work it out at several shares of the step. Together they overlap; within the stages each would wait."""
        return assign(
            "The forcing at each stage", {k: x for share in shares for k, x in self._forcing_at(share).items()}
        )

    def rates(self, share: float, source: Array, target: Array) -> Sequence[Statement]:
        """Evaluate them at a share of the step, which `forcing` has been given."""
        current = dict(zip(self._forcing.values, self._forcing_at(share), strict=True))
        return [assign("", current), Call("rates", source, target)]

    def add_to_error(self, gap: Expr) -> Statement:
        """Count an error in each state."""
        return self.rhs.add_squares({ERROR: gap * WEIGHT.each})


class SeriesStepper(AdaptiveStepper):
    longest_step = symbol("@longest step")  # after `expand`: that the tolerance allows
    is_step_a_guess: Expr  # the terms were too large beside the weights to show that

    @abstractmethod
    def expand(self, trial: Expr) -> list[Statement]:
        """Before `attempt`, and from WEIGHT, set `longest_step` to no more than `trial`."""

    @abstractmethod
    def bounds(self, expr: Expr) -> tuple[Expr, Expr]:
        """Below and above a state or a followed quantity over the step. They are rough, but cheap."""
