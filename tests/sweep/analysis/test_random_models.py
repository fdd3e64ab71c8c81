"""Seeded random models of one to three populations, against plain NumPy and long scipy runs, and laws that all obey."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from tests.helpers import IN_CI, value_of

KINDS = "SVIR"
BIRTHS = [0, 0.02]


@dataclass
class World:
    """Each population is open (births and deaths at 0.01), closed, or swept (at the rate mu, which may be 0)."""

    sizes: np.ndarray
    turnover: list[str]
    vaccination: np.ndarray
    waning: np.ndarray
    recovery: np.ndarray
    contact: np.ndarray

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        count = seed % 3 + 1
        turnover = [("swept", "closed", "open")[(seed // 3 + k) % 3] for k in range(count)]
        # Without waning, only births bring anyone back.
        wanes = (random.random(count) < 0.5) | (np.array(turnover) != "open")
        return cls(
            (10 ** random.uniform(0, 7, count)).round(2),
            turnover,
            (random.uniform(0.005, 0.05, count) * (random.random(count) < 0.6)).round(4),
            (random.uniform(0.02, 0.1, count) * wanes).round(4),
            random.uniform(0.1, 0.4, count).round(3),
            random.uniform(0.05, 1, (count, count)).round(3),
        )

    def model(self):
        towns, equations, new = range(len(self.sizes)), {}, {}
        for k in towns:
            mu = {"open": "0.01", "closed": "0", "swept": "mu"}[self.turnover[k]]
            v, w, g = self.vaccination[k], self.waning[k], self.recovery[k]
            force = " + ".join(f"{self.contact[k, j]}*I{j}/N{j}" for j in towns)
            new[f"I{k}"] = f"beta*({force})*(S{k} + 0.2*V{k})"
            equations |= {
                f"S{k}": f"{mu}*(N{k} - S{k}) + {w}*(R{k} + V{k}) - {v}*S{k} - beta*({force})*S{k}",
                f"V{k}": f"{v}*S{k} - ({w} + {mu})*V{k} - 0.2*beta*({force})*V{k}",
                f"I{k}": f"{new[f'I{k}']} - ({g} + {mu})*I{k}",
                f"R{k}": f"{g}*I{k} - ({w} + {mu})*R{k}",
            }
        return {
            "infected": list(new),
            "parameters": {"beta": 1, "mu": 0.02} | {f"N{k}": self.sizes[k] for k in towns},
            "equations": equations,
            "initial": {f"{kind}{k}": f"{x}*N{k}" for k in towns for kind, x in zip("SIR", (0.8, 0.05, 0.15))},  # noqa: B905
            "new_infections": new,
        }

    def deaths(self, mu):
        return np.array([{"open": 0.01, "closed": 0, "swept": mu}[kind] for kind in self.turnover])

    def rates(self, t, shares, beta, mu):
        (S, V, I, R), d, v, w = shares.reshape(4, -1), self.deaths(mu), self.vaccination, self.waning
        force = beta * self.contact @ I
        return np.concatenate(
            [
                d * (1 - S) + w * (R + V) - (v + force) * S,
                v * S - (w + d + 0.2 * force) * V,
                force * (S + 0.2 * V) - (self.recovery + d) * I,
                self.recovery * I - (w + d) * R,
            ]
        )

    def vaccinated(self, mu):
        return self.vaccination / (self.vaccination + self.waning + self.deaths(mu))

    def radius(self, beta, mu):
        generations = (1 - 0.8 * self.vaccinated(mu))[:, None] * beta * self.contact / (self.recovery + self.deaths(mu))
        return np.abs(np.linalg.eigvals(generations)).max()

    def after_a_small_seed(self, beta, mu):
        vaccinated = self.vaccinated(mu)
        start = np.concatenate([1 - vaccinated - 1e-6, vaccinated, 0 * vaccinated + 1e-6, 0 * vaccinated])
        run = solve_ivp(self.rates, (0, 2e4), start, "LSODA", args=(beta, mu), rtol=1e-9, atol=1e-15)
        return run.y[:, -1].reshape(4, -1)

    def shares(self, state, prefix=""):
        return np.array([[state[f"{prefix}{kind}{k}"] / size for k, size in enumerate(self.sizes)] for kind in KINDS])


@pytest.mark.parametrize("seed", range(18 if IN_CI else 9))  # nine have each size with each turnover
def test_r0_and_equilibria_of_random_models(seed):
    world = World.draw(seed)
    model = world.model() | {"definitions": {"used": "mu"}}
    betas = [factor / world.radius(1, 0) for factor in (0.7, 1.5, 4)]
    grid = sweep.run({"model": model, "sweep": {"mu": BIRTHS, "beta": betas}, "outputs": {"equilibria": True}})
    for mu in BIRTHS:
        for beta in betas:
            cell, end = grid.sel(mu=mu, beta=beta), world.after_a_small_seed(beta, mu)
            assert float(cell.R0) == pytest.approx(world.radius(beta, mu), rel=1e-11)
            assert (cell.R0 < 1) == (end[2].max() < 1e-7)
            assert cell.endemic_stable == (cell.R0 > 1)
            if cell.R0 > 1:
                assert world.shares(cell, "endemic_") == pytest.approx(end, abs=1e-6)
        alone = sweep.analyze(model, {"mu": mu, "beta": beta}, time_limit=2)
        assert pytest.approx(float(cell.R0), rel=1e-13) == alone.R0
        assert [(each.kind, each.stable) for each in alone.equilibria] == [("disease-free", False), ("endemic", True)]
        assert world.shares(alone.equilibria[1].state) == pytest.approx(world.shares(cell, "endemic_"), abs=1e-11)
        for equilibrium in alone.equilibria:
            shares = world.shares(equilibrium.state)
            assert np.abs(world.rates(0, shares, beta, mu)).max() < 1e-12
            assert shares.sum(axis=0) == pytest.approx(1, rel=1e-11)
    assert_formulas_hold(world, alone, beta=1.1 * betas[1], mu=0.013)


def assert_formulas_hold(world, analysis, **values):
    """At values other than those of the analysis. More populations than one may have no endemic formula."""
    known = values | {f"N{k}": size for k, size in enumerate(world.sizes)}
    found = analysis.formulas
    matrix = np.array(value_of(found["next_generation"]["matrix"], known), float)
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(world.radius(**values), rel=1e-11)
    if len(world.sizes) < 3:
        assert value_of(found["R0"], known) == pytest.approx(world.radius(**values), rel=1e-11)
    if len(world.sizes) == 1:
        endemic = found["endemic"]
        known[endemic["variable"]] = np.roots(value_of(endemic["polynomial"], known)).real.max()
        state = {"V0": 0} | value_of(endemic["state"], known)
        assert world.shares(state) == pytest.approx(world.after_a_small_seed(**values), abs=1e-6)
    assert analysis.centre_manifold["direction"] == "forward"


SPELLINGS = (
    "{k}*(I + eta*A)*(1 - ({away})/N)/(1 + c*I/N)",
    "{k}*(N - ({away}))*(eta*A + I)/(N + c*I)",
    "({k}*I + {k}*eta*A - {k}*(I^2 + eta*A*I + (I + eta*A)*({away} - I))/N)*(1 + c*I/N)^-1",
)


def managed_epidemic(seed, spelling=0):
    """One or two infectious classes, with derived parameters, an input, a season, weekends, doses and a lockdown.

    The susceptible are all the others, so the incidence is not linear in the infected.
    """
    random = np.random.default_rng(seed)
    has_two, has_season, replaces = seed % 2, seed % 4 < 2, seed % 3 == 0

    def between(low, high):
        return round(random.uniform(low, high), 3)

    contact = "beta*u" + "*(1 + a*cos(2*pi*t/28))" * has_season
    new = SPELLINGS[spelling].format(k=contact, away="I + A + V")
    parameters = {"Rr": between(2, 4), "g": between(0.1, 0.3), "beta": "Rr*g", "w": "g/4", "eta": between(0.2, 0.8)}
    parameters |= {"N": 10 ** between(0, 6), "c": between(0, 5), "a": between(0.1, 0.6), "p": between(0.1, 0.5)}
    model = {
        "infected": ["I", "A"] if has_two else ["I"],
        "parameters": parameters | {"T": 14, "u": 1},
        "definitions": {"new": new} | ({} if has_two else {"A": 0}),
        "equations": {"I": "new - g*I", "V": "-w*V"} | ({"A": "g*I/2 - g*A"} if has_two else {}),
        "initial": {"I": "N/1000"},
        "new_infections": {"I": "new"},
    }
    knots = {"times": [0, between(10, 20), between(30, 50)], "values": [between(1, 3), between(1, 3), between(1, 3)]}
    changes = [
        {"at": between(0, 5), "every": 7, "lasts": 2, "set": {"u" if replaces else "Rr": between(0.5, 1)}},
        {"at": between(1, 9), "every": "T", "set": {"V": "V + p*(N - I - A - V)"}},
        {"at": between(5, 15), "set": {"g": between(0.1, 0.3)}},
        {"at": between(18, 22), "lasts": between(3, 6), "set": {"beta": between(0.05, 0.1)}},
    ]
    return {
        "model": model,
        "inputs": {"Rr" if replaces else "u": knots},
        "change": changes,
        "time": {"end": 60, "tolerance": 1e-8, "method": "adaptive"},
        "outputs": {"trajectories": ["I", "V", "beta", "Rt"]},
    }


def run_quietly(scenario, **options):
    """With two infectious classes, some intervals have no R0."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*R0 has no (value|index)", sweep.SweepWarning)
        return sweep.run(scenario, **options)


def assert_same(found, expected, names):
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9 * float(expected[name].max()))


LAW_SEEDS = range(6 if IN_CI else 2)


@pytest.mark.parametrize("seed", LAW_SEEDS)
def test_a_swept_value_gives_what_a_set_one_gives(seed):
    scenario, intervals = managed_epidemic(seed), [7, 10, 9.3712]  # in step with the week, seldom so, and never
    grid = run_quietly(scenario, sweep={"T": intervals})
    assert np.isfinite(grid.R0).values.tolist() == [True, True, "A" not in scenario["model"]["infected"]]
    assert float(grid.R0[0]) < float(grid.R0[1])
    for interval in intervals:
        assert_same(grid.sel(T=interval), run_quietly(scenario, set={"T": interval}), grid.data_vars)


@pytest.mark.parametrize("seed", LAW_SEEDS)
def test_the_spelling_of_a_rate_changes_nothing(seed):
    plain = run_quietly(managed_epidemic(seed))
    assert np.isfinite(plain.Rt).all()
    assert_same(run_quietly(managed_epidemic(seed, spelling=1 + seed % 2)), plain, ["R0", "Rt", "I"])


@pytest.mark.parametrize("seed", LAW_SEEDS)
def test_a_change_leaves_all_that_came_before_it(seed):
    scenario = managed_epidemic(seed)
    later = [
        {"at": "day", "set": {"beta": 0.01, "w": 0.2}},
        {"when": "I > 2*N", "lasts": 5, "set": {"beta": "now(beta)/2", "g": 1}},
    ]
    plain = run_quietly(scenario)
    changed = run_quietly(
        scenario | {"parameters": {"day": 0}, "change": scenario["change"] + later}, sweep={"day": [35.5, 1000]}
    )
    assert_same(changed.sel(day=1000), plain, plain.data_vars)
    before = {"time": slice(0, 35)}
    assert_same(changed.sel(day=35.5).sel(before), plain.sel(before), ["R0", "I", "V", "beta", "Rt"])
    assert (changed.beta.sel(day=35.5, time=slice(36, None)) == 0.01).all()
