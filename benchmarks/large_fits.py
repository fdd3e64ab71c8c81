"""Gradients and fits of many unknowns: beside diffrax and NumPyro, and how often the intervals hold the truth."""

import math
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import sweep
from benchmarks import outbreaks
from benchmarks.outbreaks import FREE, outbreak
from benchmarks.timing import best_times, timed
from scenarios.scenario.grid import Points
from sweep.engine.block import Engine
from sweep.integration.planning import choose_plan

_KNOTS, _BATCH, _LARGE_BATCH, _BOUND = 50, 64, 16_384, 1e-6
_TIMES = 7.0 * np.arange(_KNOTS)
_OUTBREAKS, _DRAWS, _POSTERIORS = 100, 1000, (1, 3, 4)


def _gradient_calls(count: int) -> tuple[dict[str, Any], np.ndarray]:
    """Of the final size of SIR by each of its weekly knots, as a sweep computes it and its plain run."""
    knots = np.random.default_rng(0).uniform(0.16, 0.24, (_KNOTS, count))
    scenario = sweep.Scenario(
        model="sir",
        inputs={"beta": {"times": _TIMES, "values": [0.2] * _KNOTS}},
        sample={f"beta[{place}]": row for place, row in enumerate(knots, 1)},
        time={"end": _TIMES[-1]},
        outputs={"trajectories": [], "summaries": ["final_R"], "gradients": ["beta"]},
    )
    engine, points = Engine(scenario), Points.of(knots)
    plan, of_the_adjoint = choose_plan(engine.solver), engine.adjoint_solver.plan()
    primal = engine.solver.solve(points, plan)[0]
    return {
        "plain": lambda: engine.solver.solve(points, plan),
        "episweep": lambda: engine.adjoint_solver.gradients(points, of_the_adjoint, primal)[0]["gradient_final_R"][
            :, 0
        ],
    }, knots


def _diffrax(method: str, tolerance: float) -> Any:
    import diffrax
    import jax
    import jax.numpy as jnp

    def rates(t: Any, y: Any, knots: Any) -> Any:
        incidence = jnp.interp(t, _TIMES, knots) * y[0] * y[1] / 1e6
        return jnp.array([-incidence, incidence - 0.1 * y[1], 0.1 * y[1]])

    def final_size(knots: Any) -> Any:
        controller = diffrax.ClipStepSizeController(diffrax.PIDController(tolerance, tolerance), step_ts=_TIMES)
        start, solver = jnp.array([1e6 - 10, 10, 0]), getattr(diffrax, method)()
        options = {
            "stepsize_controller": controller,
            "adjoint": diffrax.RecursiveCheckpointAdjoint(512),
            "max_steps": 512,
        }
        return diffrax.diffeqsolve(diffrax.ODETerm(rates), solver, 0, _TIMES[-1], 1.0, start, knots, **options).ys[0, 2]

    gradient = jax.jit(jax.vmap(jax.grad(final_size), in_axes=1))
    return lambda knots: np.asarray(gradient(knots))


def _gradients() -> dict[str, float]:
    """Seconds. diffrax gets the loosest tolerance at which it is as close as ours must be."""
    calls, knots = _gradient_calls(_BATCH)
    reference, size = _diffrax("Dopri8", 1e-12)(knots), calls["plain"]()[0]["final_R"][:, None]

    def error(gradient: np.ndarray) -> float:
        return float(np.max(np.abs(gradient - reference) * knots.T / (size + np.abs(reference) * knots.T)))

    assert error(calls["episweep"]()) <= _BOUND
    for method in ("Tsit5", "Dopri8"):
        tried = (_diffrax(method, 10.0**-power) for power in range(4, 12))
        calls[method] = partial(next(each for each in tried if error(each(knots)) <= _BOUND), knots)
    seconds, large = best_times(calls, rounds=10), best_times(_gradient_calls(_LARGE_BATCH)[0], rounds=3)
    return seconds | {"diffrax": min(seconds["Tsit5"], seconds["Dopri8"]), "large": large["episweep"] / large["plain"]}


def _numpyro_density(scenario: dict[str, Any]) -> Any:
    """The same posterior. RK4 with one step a day, in a scan, is the quickest way that JAX has to it."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    data, times = (
        np.array(list(scenario["observations"]["values"].values())),
        np.array(scenario["inputs"]["beta"]["times"]),
    )
    days = 7 * data.shape[1]
    weights = np.transpose([np.interp(np.arange(2 * days + 1) / 2, times, unit) for unit in np.eye(len(times))])

    def model() -> None:
        bounded = dist.ImproperUniform(dist.constraints.interval(np.log(0.01), np.log(2)), (), (len(times),))
        logarithms = numpyro.sample("log_beta", bounded)
        seeded = numpyro.sample("seeded", dist.Uniform(10, 1e5))
        fatality = numpyro.sample("fatality", dist.Uniform(0.001, 0.05))
        step = numpyro.sample("step", dist.Uniform(0.01, 3))
        roughness = numpyro.sample("roughness", dist.Uniform(1e-3, 10).expand([2]))  # 1/√dispersion
        numpyro.factor("priors", dist.Normal(0, step).log_prob(jnp.diff(logarithms)).sum() - 2 * step - roughness.sum())
        beta = weights @ jnp.exp(logarithms)

        def day(y: Any, own: Any) -> Any:
            def f(y: Any, beta: Any) -> Any:
                return jnp.array(outbreaks.rates(y, beta, fatality))

            k1 = f(y, own[0])
            k2 = f(y + k1 / 2, own[1])
            k3 = f(y + k2 / 2, own[1])
            y = y + (k1 + 2 * k2 + 2 * k3 + f(y + k3, own[2])) / 6
            return y, y[4:]

        start = jnp.array([outbreaks.N - 2 * seeded, seeded, seeded, 0, 0, 0])
        totals = jax.lax.scan(day, start, jnp.column_stack([beta[:-1:2], beta[1::2], beta[2::2]]))[1][6::7]
        means = jnp.diff(totals, axis=0, prepend=0).T
        numpyro.sample("counts", dist.NegativeBinomial2(means, roughness[:, None] ** -2), obs=data)

    return model


def _beside_numpyro(seed: int) -> dict[str, float]:
    """Effective draws a second of the slowest unknown. NumPyro starts at our fit, and only its sampling is timed."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    from sweep.inference import chains

    scenario, truth = outbreak(seed)
    ours = partial(sweep.fit, scenario, free=FREE, smooth="beta", draws=_DRAWS, workers=1)
    ours()  # compiles
    seconds, found = timed(ours)
    best, knots = found.parameters, [name for name in truth if name.startswith("beta")]
    start = {"log_beta": np.log([best[name] for name in knots]), "seeded": best["seeded"], "fatality": best["fatality"]}
    start |= {"step": found.smoothing["beta"], "roughness": np.array(list(found.dispersion.values())) ** -0.5}
    kernel = NUTS(_numpyro_density(scenario), dense_mass=True, init_strategy=init_to_value(values=start))
    run = MCMC(kernel, num_warmup=1000, num_samples=2000, progress_bar=False)
    run.warmup(jax.random.key(0))
    run.run(jax.random.key(1))  # compiles
    taken, draws = timed(lambda: (run.run(jax.random.key(2)), jax.block_until_ready(run.get_samples()))[1])
    columns = np.column_stack(
        [np.exp(draws["log_beta"]), *(draws[x] for x in ("seeded", "fatality", "roughness", "step"))]
    )
    gap = np.abs(np.median(columns[:, : len(truth)], axis=0) - found.draws.median()) / found.draws.std()
    assert gap.max() < 0.3
    return {
        "episweep": min(found.convergence["ess"].values()) / seconds,
        "numpyro": float(chains.effective_size(columns[:, None]).min() / taken),
        "r_hat": max(found.convergence["r_hat"].values()),
    }


def covered(seed: int, draws: int | None = _DRAWS) -> dict[str, float]:
    """The shares of one outbreak's true values within the 95% intervals, with a knot each fortnight."""
    scenario, truth = outbreak(seed, count=14, spacing=14, step=0.2)
    found = sweep.fit(scenario, free=FREE, smooth="beta", draws=draws, workers=1)
    shares = {"wald": np.mean([found.intervals[name][0] < x < found.intervals[name][1] for name, x in truth.items()])}
    if draws:
        shares["draws"] = np.mean(
            [found.posterior[k]["low"] < x < found.posterior[k]["high"] for k, x in truth.items()]
        )
        shares["converged"] = found.convergence["converged"]
    return shares


def _on_a_ridge() -> dict[str, float]:
    """Ten knots with no smoothing, and a reported share that trades off with the seed and the fatality."""
    scenario = outbreak(0, count=10, spacing=14, step=0.3)[0]
    model = outbreaks.MODEL | {"definitions": {"cases": "reported*E/3", "deaths": "P/12"}}
    model["parameters"] = model["parameters"] | {"reported": {"value": 0.1, "min": 0.01, "max": 1}}
    fit = partial(sweep.fit, scenario | {"model": model}, free=f"{FREE},reported", workers=1)
    fit(draws=_DRAWS)  # compiles
    with mock.patch("sweep.inference.optimum.MANY", math.inf):  # the search by evolution, which has no gradients
        best = best_times({"": fit}, rounds=2)[""]
    seconds, found = timed(partial(fit, draws=_DRAWS))
    return {"best": best, "draws": seconds, "r_hat": max(found.convergence["r_hat"].values())}


def large_fits() -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        return {"gradient": _gradients(), "ridge": _on_a_ridge(), "samplers": list(map(_beside_numpyro, _POSTERIORS))}


def coverage() -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        shares = [covered(seed) for seed in range(_OUTBREAKS)]
    return {kind: float(np.mean([each[kind] for each in shares])) for kind in shares[0]}
