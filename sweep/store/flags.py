"""The codes of `status` and `long_run`. They are part of the store format, so they only ever gain members."""

from enum import IntEnum

from scenarios.scenario.timing import Time


class Status(IntEnum):
    OK = 0
    PENDING = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    TOO_COARSE = 4
    R0_UNDEFINED = 5
    NOT_CONVERGED = 6
    R0_MISLEADING = 7
    UNDERFLOW = 8
    TOO_STIFF = 9
    TOO_MANY_STEPS = 10
    CHATTERS = 11
    NEGATIVE_RATE = 12
    NOT_WHOLE = 13

    @property
    def meaning(self) -> str:
        return self.name.lower()


UNUSED = "is varied, but nothing uses it."
NO_INVASION_NUMBER = (
    "the other strains persist, but at no stable state. If they have one, [new_infections] is incomplete."
)
_FIXED_STEP = 'The step is probably too long: set step = "auto".'
_ADVICE = {
    Status.NOT_FINITE: "A value overflowed or was undefined. Look for a very fast rate or a division by zero.",
    Status.NEGATIVE: (
        "A compartment went below 0. Look for an outflow that goes on when it is empty, or list it in allow_negative."
    ),
    Status.TOO_COARSE: (
        "Finer steps did not settle, so the model magnifies small errors here: it is chaotic, or at a tipping point. "
        "Shorten the run, or raise time.tolerance."
    ),
    Status.UNDERFLOW: (
        "The infected fell below the smallest number that RK4 can hold, and should have come back. "
        'Use method = "auto" and step = "auto".'
    ),
    Status.TOO_STIFF: "The model is stiff here, and too large for the stiff method. Look for a very fast rate.",
    Status.TOO_MANY_STEPS: (
        "The run needs more steps than one scenario may take. Look for a very fast cycle, or shorten the run."
    ),
    Status.CHATTERS: (
        "Switches or triggers flip back and forth without end. Leave a gap between the thresholds that set and undo a "
        "change, or smooth a switch, with tanh for example."
    ),
    Status.NEGATIVE_RATE: (
        "A flow's rate went below 0, and events cannot be undone. Write a flow for each direction, or use max(0, …)."
    ),
    Status.NOT_WHOLE: "A random run needs whole numbers to start from. Put round(…) about them in [initial].",
    Status.R0_UNDEFINED: "There is no disease-free equilibrium here, or the infected have no way out.",
    Status.R0_MISLEADING: (
        "R0 and the stability of the disease-free state disagree here. Check `infected` and [disease_free], and try "
        "`sweep analyze` at one of these points."
    ),
    Status.NOT_CONVERGED: "The search for equilibria did not settle. Try `sweep analyze` at one of these points.",
}


_ON_A_SCHEDULE = 'Finer steps did not settle: the model is stiff, chaotic or jumps. Try method = "auto".'
_NOT_STIFF = 'A fast rate keeps the steps short. Use method = "stiff" or "auto".'
_OF_FAMILY = {("adaptive", Status.TOO_STIFF): _NOT_STIFF, ("taylor", Status.TOO_STIFF): _NOT_STIFF}


_OF_RANDOM_RUNS = {
    Status.TOO_MANY_STEPS: 'An exact run has more events than one may take. Use method = "binomial" in [random].',
    Status.NEGATIVE: "A change took more than a compartment had, or an equation took one below 0.",
}


def advice(status: Status, time: Time | None, is_random: bool = False) -> str:
    usual = _ADVICE[status]
    if is_random:
        return _OF_RANDOM_RUNS.get(status, usual)
    if time is None or not time.is_on_schedule:
        return _OF_FAMILY.get((time.method if time else "", status), usual)
    if status is Status.TOO_COARSE:
        return _FIXED_STEP if time.step else _ON_A_SCHEDULE
    if status not in (Status.NOT_FINITE, Status.NEGATIVE):
        return usual
    if time.step:
        return f"{_FIXED_STEP} If that does not help: {usual[0].lower()}{usual[1:]}"
    return f'The model may be too stiff for RK4: try method = "auto". If not: {usual[0].lower()}{usual[1:]}'


class Fate(IntEnum):
    """The codes of `long_run`."""

    DIES_OUT = 0
    STEADY = 1
    CYCLE = 2
    IRREGULAR = 3
    UNSETTLED = 4


def as_flags(codes: type[IntEnum]) -> dict[str, object]:
    """The attributes that the CF conventions ask for."""
    return {"flag_values": list(map(int, codes)), "flag_meanings": " ".join(code.name.lower() for code in codes)}
