"""The registry of methods. A new one is a file that meets `contract.py`, and a line here."""

from kernels.methods import dormand_prince, rk4, rosenbrock
from kernels.methods.contract import Method

METHODS = {
    method.name: method
    for method in (
        rk4.RK4,
        dormand_prince.DOP853,
        dormand_prince.DOPRI5,
        rosenbrock.RODAS5P,
    )
}
FIXED_STEP, STIFF = rk4.RK4, rosenbrock.RODAS5P


def of_family(family: str, tolerance: float, events: int = 0) -> Method:
    """The grid has no say in the choice, so that a scenario is the same alone and in any grid."""
    return [method for method in METHODS.values() if method.family == family and method.suits(tolerance, events)][-1]


def explicit_pair(tolerance: float, events: int = 0) -> Method:
    return of_family("adaptive", tolerance, events)
