"""The registry of methods. A new one is a file that meets `contract.py`, and a line here."""

from kernels.methods import dormand_prince, jumps, rk4, rosenbrock, taylor, taylor_fixed

METHODS = {
    method.name: method
    for method in (
        rk4.RK4,
        dormand_prince.DOP853,
        dormand_prince.DOPRI5,
        rosenbrock.RODAS5P,
        *taylor.TAYLOR,
        *taylor_fixed.FIXED_TAYLOR,
    )
}
FIXED_STEP, STIFF = rk4.RK4, rosenbrock.RODAS5P
PAIRS, SERIES = dormand_prince.DOP853.family, taylor.FAMILY

# Of random runs. Where rates move between events, steps are short, and a pair of low order is the quickest.
EXACT, BINOMIAL, MEANS, BETWEEN_EVENTS = jumps.EXACT, jumps.BINOMIAL, jumps.MEANS, dormand_prince.DOPRI5
