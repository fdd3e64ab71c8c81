"""Seeded random models of one to three populations, against plain NumPy and long scipy runs."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from tests.helpers import IN_CI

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
        alone = sweep.analyze(model, {"mu": mu, "beta": beta})
        assert pytest.approx(float(cell.R0), rel=1e-13) == alone.R0
        assert [(each.kind, each.stable) for each in alone.equilibria] == [("disease-free", False), ("endemic", True)]
        assert world.shares(alone.equilibria[1].state) == pytest.approx(world.shares(cell, "endemic_"), abs=1e-11)
        for equilibrium in alone.equilibria:
            shares = world.shares(equilibrium.state)
            assert np.abs(world.rates(0, shares, beta, mu)).max() < 1e-12
            assert shares.sum(axis=0) == pytest.approx(1, rel=1e-11)
