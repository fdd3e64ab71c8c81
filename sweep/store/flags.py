"""The codes of the `status` variable. They are part of the store format, so they only ever gain members."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    PENDING = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    TOO_COARSE = 4
    R0_UNDEFINED = 5
    NOT_CONVERGED = 6
    R0_MISLEADING = 7

    @property
    def meaning(self) -> str:
        return self.name.lower()


_FIXED_STEP = 'The step is probably too long: set step = "auto".'
_ADVICE = {
    Status.NOT_FINITE: "A value overflowed or was undefined. Look for a very fast rate or a division by zero.",
    Status.NEGATIVE: (
        "A compartment went below 0. Look for an outflow that goes on when it is empty, or list it in allow_negative."
    ),
    Status.TOO_COARSE: "Finer steps did not settle: the model is stiff, chaotic or jumps. Raise time.tolerance.",
    Status.R0_UNDEFINED: "There is no disease-free equilibrium here, or the infected have no way out.",
    Status.R0_MISLEADING: (
        "R0 and the stability of the disease-free state disagree here. Check `infected` and [disease_free], and try "
        "`sweep analyze` at one of these points."
    ),
    Status.NOT_CONVERGED: "The search for equilibria did not settle. Try `sweep analyze` at one of these points.",
}


def advice(status: Status, fixed_step: bool) -> str:
    if fixed_step and status is Status.TOO_COARSE:
        return _FIXED_STEP
    if fixed_step and status in (Status.NOT_FINITE, Status.NEGATIVE):
        return f"{_FIXED_STEP} If that does not help: {_ADVICE[status][0].lower()}{_ADVICE[status][1:]}"
    return _ADVICE[status]
