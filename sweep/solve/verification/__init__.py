"""The registry of ways to verify a run. A new one is a file that meets `contract.py`, and a line here."""

from kernels.methods.contract import Method
from kernels.system import Control, Schedule
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verification.contract import Verification
from sweep.solve.verification.step_halving import StepHalving
from sweep.solve.verification.tightening import Tightening

VERIFICATIONS: tuple[Verification, ...] = (
    StepHalving(),
    Tightening(),
)


def verification_of(method: Method) -> Verification:
    return next(each for each in VERIFICATIONS if each.serves(method))


def timing_of(problem: Problem, plan: SolverPlan) -> Schedule | Control:
    """That of the first run."""
    timing: Schedule | Control = verification_of(plan.method).first(problem, plan)
    return timing
