"""What a controller must give: the parts of a step that are not the method's or an output's, and the loop over time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kernels.controllers.history import History
from kernels.events.roots import REACH
from kernels.events.switches import Switches
from kernels.ir.program import Variable
from kernels.ir.statements import Array, Assign, Statement, Values
from kernels.methods.contract import Stepper
from kernels.system import System
from scenarios.language.expr import ONE, TIME, Expr, put_in


@dataclass(frozen=True)
class Step:
    """The description of a step and of what surrounds it, which `kernels.step` puts together."""

    constants: Assign  # once for all points
    start: list[Statement]  # once for each point
    pass_event: list[Statement]  # the start of `restart`, which is all that an event at the very end needs
    restart: list[Statement]  # before the first step, and whenever the equations or the state have jumped
    observe: list[Statement]  # shows the outputs the present state
    step: list[Statement]
    at_stop: list[Statement]
    finish: list[Statement]
    summaries: list[Expr]  # the rows of a `Solution`, after `finish`
    routines: dict[str, Assign]
    forcing: list[Expr]  # variables within `step` that depend on its time and length, but on no state
    narrow: set[str]  # the variables that are kept in the working precision


@dataclass(frozen=True)
class TimeLoop:
    """One point's run: `start`, then `body` for as long as it is `running`, then `finish`.

    A back end's driver puts the points in and takes the results out. It may pause between two turns of the body.
    """

    start: list[Statement]
    running: Expr
    body: list[Statement]
    finish: list[Statement]
    steps_taken: Expr
    settings: Sequence[Expr] = ()  # variables that follow the fixed parameters in FIXED
    declared: Mapping[Expr | Array, Variable] = field(default_factory=dict)  # integers, and further arguments


class Controller(ABC):
    """The methods below are in the order in which a step needs them."""

    stepper: Stepper
    switches: Switches
    steady: Sequence[Expr]  # its variables that change only at a restart
    is_accepted: Expr  # whether the step in hand counts

    def __init__(self, system: System) -> None:
        self.history = History(system)
        self.system = self.history.system

    @property
    def reach(self) -> Expr:
        """The share of the step that counts, after any cut at a switch."""
        return REACH if self.switches.modes else ONE

    @abstractmethod
    def start(self) -> list[Statement]:
        """For a new point, whose state has been set."""

    def present(self, expr: Expr) -> Expr:
        """What an expression of the model is truly worth between two steps."""
        return self.stepper.present(expr)

    @abstractmethod
    def jump(self, doses: Mapping[str, Expr]) -> Values:
        """What to assign for some states to have new true values."""

    def after_rules(self) -> list[Statement]:
        return []

    def renormalise(self) -> list[Statement]:
        """At a restart, once the switches are set."""
        return []

    @abstractmethod
    def attempt(self, examine: list[Statement]) -> list[Statement]:
        """Take a step, and let the outputs `examine` its two ends."""

    @abstractmethod
    def judge(self) -> list[Statement]:
        """Look for a switch that has flipped, and say whether the step is accepted."""

    @abstractmethod
    def look_within(self, after_cut: list[Statement], refine: list[Statement]) -> list[Statement]:
        """Cut the step at the first switch, and let the outputs `refine` what they saw."""

    @abstractmethod
    def advance(self) -> list[Statement]:
        """Make ready for the next step."""

    @abstractmethod
    def finish(self) -> list[Statement]:
        """Give the return code its last value."""

    def frozen(self, exprs: Mapping[str, Expr]) -> list[Expr]:
        """Outputs with their switches as the step has them."""
        return list(exprs.values())

    @abstractmethod
    def reported(self, exprs: Sequence[Expr]) -> list[Expr]:
        """The true values of outputs at the end of the run, or at a stop that a step has ended on."""

    def true_values(self, exprs: Sequence[Expr], held: Mapping[str, Expr], time: Expr) -> list[Expr]:
        """Of outputs, at a time within the step at which the stepper has the states `held`."""
        return put_in(exprs, {**held, TIME.name: time})

    @abstractmethod
    def time_loop(self, step: Step, is_tiled: bool) -> TimeLoop:
        """If it `is_tiled`, several points go through the loop together."""
