"""Models of many places beside JAX and scipy, and how their cost grows. One core."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigs

import sweep
from benchmarks.adaptive import Solve
from benchmarks.countries import AGES, CONTACTS, END, GAMMA, LINKS, RANGES, SIGMA, Country
from benchmarks.defaults import OUTPUTS
from benchmarks.problems import error
from benchmarks.race import BOUND, TOLERANCES, cheapest
from benchmarks.timing import best_times, timed
from benchmarks.whole_runs import measure
from scenarios.scenario.grid import Points
from sweep.engine.block import Engine
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver
from sweep.solve.verify import solve_verified

SIDE = 100  # of the grid over which the pilot's time is spread
_SETS = 16


def _rates(country: Country, mixed: Callable[[Any], Any], stack: Callable[..., Any]) -> Callable[..., Any]:
    """`mixed` multiplies by the commuting matrix."""
    inverse, rates = 1 / country.people, country.rates[:, None]

    def slopes(t: float, y: Any, strength: float) -> Any:
        S, E, I, _ = y.reshape(4, -1, AGES)
        new = strength * rates * S * mixed((I * inverse) @ CONTACTS.T)
        return stack([-new, new - SIGMA * E, SIGMA * E - GAMMA * I, GAMMA * I]).ravel()

    return slopes


def _start(country: Country) -> np.ndarray:
    return np.stack([country.people - country.cases, 0 * country.cases, country.cases, 0 * country.cases]).ravel()


def scipy_loop(country: Country, method: str) -> Solve:
    slopes, start = _rates(country, lambda x: country.commuting @ x, np.stack), _start(country)

    def final(strength: float, tolerance: float) -> np.ndarray:
        return solve_ivp(slopes, (0, END), start, method, [END], args=[strength], rtol=tolerance, atol=tolerance).y

    return lambda beta, eta, tolerance: np.hstack([final(x, tolerance) for x in beta * (1 - eta)])


def diffrax_vmap(country: Country, method: str, batch: int) -> Solve:
    """Every place has as many links, so a gather serves, which is several times as fast as JAX's sparse matrices."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    if sparse.issparse(matrix := country.commuting):
        near, shares = matrix.indices.reshape(-1, LINKS), matrix.data.reshape(-1, LINKS, 1)
        slopes = _rates(country, lambda x: sum(shares[:, k] * x[near[:, k]] for k in range(LINKS)), jnp.stack)
    else:
        slopes = _rates(country, partial(jnp.matmul, matrix), jnp.stack)
    term, solver, start = diffrax.ODETerm(slopes), getattr(diffrax, method)(), _start(country)

    def one(strength, tolerance):
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(term, solver, 0, END, None, jnp.array(start), strength, **options).ys[0]

    batched = jax.jit(jax.vmap(one, (0, None), 1))
    return lambda beta, eta, tolerance: np.hstack(
        [batched(part, tolerance) for part in (beta * (1 - eta)).reshape(-1, batch)]
    )


class _Default:
    """Our final states at default settings, for a sample of the grid."""

    def __init__(self, country: Country) -> None:
        scenario = sweep.Scenario(**country.scenario(SIDE, outputs=OUTPUTS["finals"]))
        self.columns = scenario.grid.points().take(np.random.default_rng(0).integers(SIDE**2, size=_SETS))
        self.reference = scipy_loop(country, "DOP853")(*self.columns, 1e-13)
        solver = Solver(scenario)
        plan = choose_plan(solver)  # compiles
        found = solve_verified(solver.problem, Points.of(self.columns), plan).solution
        self.row = {"setting": plan.title, "error": error(found.values, self.reference)}
        self.pilot = timed(partial(choose_plan, solver))[0] / SIDE**2
        self.call = partial(solver.solve, Points.of(self.columns), plan)


def contest(places: int, is_dense: bool) -> dict[str, dict[str, Any]]:
    """The fastest variant of each solver that meets the bound."""
    country = Country.of(places, is_dense)
    ours = _Default(country)
    peers = {("scipy", method): scipy_loop(country, method) for method in ("RK45", "DOP853")}
    for method, batch in itertools.product(("Tsit5", "Dopri8"), (1, 16) if is_dense else (1, 4)):
        peers["diffrax", f"{method} in batches of {batch}"] = diffrax_vmap(country, method, batch)
    rows, calls = [ours.row | {"name": "auto"}], [ours.call]
    for (name, variant), solve in peers.items():
        print(places, name, variant, file=sys.stderr)
        run = partial(solve, *ours.columns)
        place, misses, _ = cheapest(lambda x, run=run: error(run(x), ours.reference), TOLERANCES[4:16])
        rows.append({"name": name, "setting": f"{variant}, {TOLERANCES[4 + place]:.0e}", "error": misses[place]})
        calls.append(partial(run, TOLERANCES[4 + place]))
    for row, seconds in zip(rows, best_times(dict(enumerate(calls)), rounds=3).values(), strict=True):
        row["rate"] = 1 / (seconds / _SETS + ours.pilot * (row["name"] == "auto"))
    return {row["name"]: row for row in sorted(rows, key=lambda row: (row["error"] <= BOUND, row["rate"]))}


def growth() -> dict[str, dict[str, Any]]:
    """Seconds for a scenario, by the number of places."""
    runs = {str(places): _Default(Country.of(places)) for places in (50, 500, 5000)}
    times = best_times({places: each.call for places, each in runs.items()}, rounds=5)
    return {places: each.row | {"seconds": times[places] / _SETS + each.pilot} for places, each in runs.items()}


def compile_times() -> dict[str, float]:
    """Seconds from the scenario to its default kernel, with one trivial run. Each size is new to the process."""

    def seconds(places: int) -> float:
        problem = Solver(sweep.Scenario(**Country.of(places).scenario(4))).problem
        return timed(lambda: problem.run_float64(np.zeros((2, 1)), problem.control(problem.explicit, 1e-3)))[0]

    turns = [{str(places): seconds(places + turn) for places in (100, 5000)} for turn in (1, 2, 3)]
    return {places: min(turn[places] for turn in turns) for places in turns[0]}


def r0_maps(places: int = 600) -> dict[str, dict[str, float]]:
    """Points a second. β and η only scale the matrix, while closing the schools and cutting travel reshape it."""
    country, rates = Country.of(places), {}
    levers = {"schools": {"from": 0, "to": 0.9, "count": 16}, "travel": {"from": 0.1, "to": 1, "count": 16}}
    scenarios = {
        "scaled": (country.scenario(16, time=None), list(RANGES)),
        "reshaped": (country.scenario(16, time=None, model=country.model_with_levers(), sweep=levers), list(levers)),
    }
    for name, (document, swept) in scenarios.items():
        scenario = sweep.Scenario(**document)
        columns = scenario.grid.points().as_array()
        few = [dict(zip(swept, point, strict=True)) for point in columns.T[::15]]

        def ours(scenario: sweep.Scenario = scenario, columns: np.ndarray = columns) -> np.ndarray:
            return Engine(scenario).reproduction(columns)  # a new one, which remembers nothing

        def arpack(few: list[dict[str, float]] = few) -> list[float]:
            return [abs(eigs(country.generations(**at), 1, tol=1e-10, return_eigenvectors=False)[0]) for at in few]

        np.testing.assert_allclose(ours()[::15], arpack(), rtol=1e-8)
        times = best_times({"episweep": ours, "eigs": arpack}, rounds=3)
        rates[name] = {"episweep": columns.shape[1] / times["episweep"], "eigs": len(few) / times["eigs"]}
    return rates


def whole_runs() -> dict[str, dict[str, float]]:
    """Of a process with an empty cache that writes a store, with R0 and the default summaries.

    The first two have 16 scenarios with trajectories, and the last 64 without.
    """
    axes = {name: {"from": 0, "to": 0.6, "count": 4} for name in ("eta", "zeta")}
    scenarios = {"seihcrd": repr({"model": "seihcrd", "sweep": axes, "time": {"end": END}})}
    scenarios |= {"100": "Country.of(100).scenario(4, outputs={})", "5000": "Country.of(5000).scenario(8)"}
    kept, found = os.environ["EPISWEEP_CACHE_DIR"], {}
    for name in ["seihcrd", "100"] * 3 + ["5000"]:
        with tempfile.TemporaryDirectory() as os.environ["EPISWEEP_CACHE_DIR"]:
            store = str(Path(os.environ["EPISWEEP_CACHE_DIR"]) / "result.zarr")
            imports = "import sweep" + "; from benchmarks.countries import Country" * (name != "seihcrd")
            run = measure("-c", f"{imports}; sweep.run({scenarios[name]}, {store!r}, workers=1)")
            found[name] = min(run, found.get(name, run), key=lambda each: each["seconds"])
    os.environ["EPISWEEP_CACHE_DIR"] = kept
    return found


def many_places() -> dict[str, Any]:
    return {
        "compile": compile_times(),
        "sparse": contest(600, is_dense=False),
        "dense": contest(400, is_dense=True),
        "growth": growth(),
        "r0": r0_maps(),
        "runs": whole_runs(),
    }
