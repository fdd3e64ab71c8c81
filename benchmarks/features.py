"""What interventions and single precision cost, and R0 and endemic maps beside hand-written code. One core."""

import math
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import sweep
from benchmarks import fixed_step
from benchmarks.problems import END, SEASONAL, SEIHCRD
from benchmarks.timing import best_times
from sweep.engine.block import Engine
from sweep.integration.solver import Solver

N, MU = 2.702e8, 0.00625


def kernel_costs() -> dict[str, float]:
    """Trajectories a second, at step 1, with the default summaries."""
    lockdown = {
        "parameters": {"day": 0, "strength": 0},
        "change": [{"at": "day", "set": {"eta": "strength"}}],
        # The worst case: the day varies fastest, and each lane of a tile stops off the grid in another step.
        "sweep": {"strength": np.linspace(0, 0.9, 64), "day": np.linspace(0.37, 360.61, 64)},
    }
    solver = Solver(sweep.Scenario(**SEIHCRD.scenario(2, 2, **lockdown)))
    a, b = sweep.Scenario(**SEIHCRD.scenario(64, 64)).grid.points().as_array()
    calls = {
        "bare": partial(fixed_step.episweep(SEIHCRD), a, b, END),
        "plain": partial(fixed_step.episweep(SEIHCRD, bare=False), a, b, END),
        "float32": partial(fixed_step.episweep(SEIHCRD, bare=False, precision="float32"), a, b, END),
        "lockdown": partial(solver.problem.run, solver.scenario.grid.points(), solver.problem.schedule(1)),
    }
    return {name: len(a) / seconds for name, seconds in best_times(calls, rounds=100).items()}


def closed_form(delta, eta, zeta):
    """R0 of seihcrd-vax, derived by hand, with every constant folded."""
    home, ward, icu = 0.13 + 0.05 + 0.0004 + MU, 0.064 + 0.0035 + 0.0003 + MU, 0.037 + 0.0002 + MU
    doses = 0.022 / (0.0071 + MU) * (0.447 + 0.0071 / (0.0056 + MU) * (0.22 + 0.8 * 0.0056 / MU))
    hospital = (0.09 + 0.009 * 0.0035 / icu) / (ward - 0.037 * 0.0035 / icu)
    untested = (0.15 + 0.13 * hospital) / home
    susceptible = (1 + delta * (doses - 1)) / (1 + delta * (0.022 / MU))
    return (1 - eta) * susceptible * (0.37 / (0.37 + MU) * untested + 0.37 / (0.37 + MU) * (hospital - untested) * zeta)


def r0_map() -> dict[str, float]:
    """Points a second over policy-grid."""
    engine = Engine(sweep.Scenario.load("policy-grid"))
    columns, axes = engine.scenario.grid.points().as_array(), np.ix_(*engine.scenario.grid.values.values())
    np.testing.assert_allclose(engine.reproduction(columns), closed_form(*columns), rtol=1e-12)
    calls = {
        "episweep": partial(engine.reproduction, columns),
        "numpy": partial(closed_form, *columns),
        "broadcast": partial(closed_form, *axes),
    }
    return {name: columns.shape[1] / seconds for name, seconds in best_times(calls).items()}


def _rates(y, eta, zeta):
    S, E, I, H, C, R = y.tolist()
    new = (1 - eta) * (0.15 * I + 0.09 * H + 0.009 * C) / N * S
    return [MU * (N - S) - new, new - (0.37 + MU) * E, *SEIHCRD.rates(0, (S, E, I, H, C, R), eta, zeta, None)[2:6]]


def _jacobian(y, eta, zeta):
    contact = (1 - eta) / N * np.array([0, 0, 0.15, 0.09, 0.009, 0])
    new = contact * y[0]
    new[0] = contact @ y
    flows = [
        [-MU, 0, 0, 0, 0, 0],
        [0, -0.37 - MU, 0, 0, 0, 0],
        [0, (1 - zeta) * 0.37, -0.1804 - MU, 0, 0, 0],
        [0, zeta * 0.37, 0.13, -0.0678 - MU, 0.037, 0],
        [0, 0, 0, 0.0035, -0.0372 - MU, 0],
        [0, 0, 0.05, 0.064, 0, -MU],
    ]
    matrix = np.array(flows)
    matrix[0] -= new
    matrix[1] += new
    return matrix


def endemic_map() -> dict[str, float]:
    """Points a second over η × ζ of seihcrd. scipy gets the exact Jacobian and a start beside the default's answer."""
    axes = {"eta": np.linspace(0, 0.6, 256), "zeta": np.linspace(0, 1, 256)}
    engine = Engine(sweep.Scenario(model="seihcrd", sweep=axes))
    columns = engine.scenario.grid.points().as_array()
    few, start = np.arange(0, columns.shape[1], 331), np.array([1.5e8, 2e6, 3e6, 8e6, 6e5, 1e8])

    def ours():
        return engine.endemic(columns, engine.reproduction(columns))

    def loop():
        roots = [
            (fsolve(_rates, start, point, _jacobian, full_output=True)[0], point)
            for point in map(tuple, columns.T[few])
        ]
        return [(root[2], np.linalg.eigvals(_jacobian(root, *point)).real.max() < 0) for root, point in roots]

    found, (infected, _) = ours(), np.transpose(loop())
    np.testing.assert_allclose(
        np.nan_to_num(found.state[engine.endemic.states.index("I"), few]), np.maximum(infected, 0), rtol=1e-4, atol=1
    )
    times = best_times({"episweep": ours, "scipy": loop})
    return {"episweep": columns.shape[1] / times["episweep"], "scipy": len(few) / times["scipy"]}


def periodic_map() -> dict[str, float]:
    """Points a second over β × amplitude of the seasonal SEIR. scipy gets a close bracket and the loosest settings."""
    model = SEASONAL.model | {"new_infections": {"E": "new"}}
    engine = Engine(sweep.Scenario(model=model, sweep=SEASONAL.scenario(64, 64)["sweep"]))
    columns = engine.scenario.grid.points().as_array()
    few, radii = np.arange(37, columns.shape[1], 683), engine.reproduction(columns)

    def radius(beta: float, amplitude: float, method: str, tolerance: float) -> float:
        def growth(divisor: float) -> float:
            def rates(t, z):
                contact = beta * (1 + amplitude * math.cos(2 * math.pi / 365 * t)) / divisor
                a, b, c, d = z.tolist()
                return contact * c - 0.2 * a, contact * d - 0.2 * b, 0.2 * a - 0.1 * c, 0.2 * b - 0.1 * d

            end = solve_ivp(rates, (0, 365), [1, 0, 0, 1], method, rtol=tolerance, atol=tolerance * 1e-3).y[:, -1]
            return math.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

        return brentq(growth, 9 * beta, 10.1 * beta, xtol=tolerance)

    def loop(method: str, tolerance: float) -> np.ndarray:
        return np.array([radius(*point, method, tolerance) for point in columns.T[few].tolist()])

    exact = loop("DOP853", 1e-12)
    np.testing.assert_allclose(radii[few], exact, rtol=1e-6)
    calls = {"episweep": partial(engine.reproduction, columns)}
    for method in ("DOP853", "LSODA", "RK45"):
        loosest = next(10.0**-k for k in range(3, 12) if np.allclose(loop(method, 10.0**-k), exact, rtol=1e-6, atol=0))
        calls[method] = partial(loop, method, loosest)
    times = best_times(calls, rounds=5)
    return {"episweep": columns.shape[1] / times.pop("episweep"), "scipy": len(few) / min(times.values())}
