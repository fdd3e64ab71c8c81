"""Made-up countries: SEIR by four ages in places that are joined by commuting."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

AGES, LINKS = 4, 8  # the links of a place count that to itself
CONTACTS = np.array([[7, 3, 2, 0.5], [2.5, 6, 3, 0.7], [1.5, 3, 5, 1], [0.7, 1.2, 1.8, 2.3]]) / 10
SIGMA, GAMMA, END = 0.25, 0.2, 365
RANGES = {"beta": (0.3, 0.6), "eta": (0, 0.3)}
_AT_HOME, _YOUNG = 0.8, np.diag([1.0, 0, 0, 0])


@dataclass(frozen=True)
class Country:
    people: np.ndarray  # by place and age
    rates: np.ndarray  # of contact in each place, relative to the others
    commuting: Any  # the share of a place's contacts that are in each place
    cases: np.ndarray

    @classmethod
    def of(cls, places: int, is_dense: bool = False) -> "Country":
        """Places lie at random in a square. Each has a fifth of its contacts in the nearest others, or in them all."""
        random = np.random.default_rng(places)
        spots, sizes = random.random((places, 2)) * places**0.5, random.lognormal(10.5, 0.8, places)
        distances, near = KDTree(spots).query(spots, places if is_dense else LINKS)
        pull = sizes[near[:, 1:]] / (0.3 + distances[:, 1:]) ** 2
        shares = np.column_stack([np.full(places, _AT_HOME), (1 - _AT_HOME) * pull / pull.sum(axis=1, keepdims=True)])
        matrix = sparse.csr_array((shares.ravel(), (np.arange(places).repeat(near.shape[1]), near.ravel())))
        people = np.outer(sizes, [0.22, 0.3, 0.3, 0.18]).round()
        # One place in fifty has cases, so that the epidemic takes as long in a large country as in a small one.
        cases = np.outer(np.arange(places) % 50 == 0, [0, 10.0, 0, 0])
        return cls(people, random.uniform(0.8, 1.2, places), matrix.toarray() if is_dense else matrix, cases)

    def model(self) -> dict[str, Any]:
        mixing = "sum(M[place, b]*C[age, c]*I[b, c]/N[b, c] for b in place for c in age)"
        return {
            "groups": {"place": len(self.rates), "age": AGES},
            "infected": ["E", "I"],
            "parameters": {"beta": 0.45, "eta": 0, "sigma": SIGMA, "gamma": GAMMA, "rate[place]": self.rates}
            | {"N[place, age]": self.people, "M[place, place]": self.commuting, "C[age, age]": CONTACTS},
            "definitions": {"force[place, age]": f"beta*(1 - eta)*rate[place]*{mixing}"},
            "flows": {
                "S[place, age] -> E[place, age]": "force[place, age]*S[place, age]",
                "E[place, age] -> I[place, age]": "sigma*E[place, age]",
                "I[place, age] -> R[place, age]": "gamma*I[place, age]",
            },
            "initial": {"S[place, age]": self.people - self.cases, "I[place, age]": self.cases},
            "disease_free": {"S[place, age]": "N[place, age]"},
        }

    def model_with_levers(self) -> dict[str, Any]:
        """With a cut in the contacts among the young, and a factor on those away from home."""
        model = self.model()
        model["parameters"] |= {"schools": 0, "travel": 1, "young[age, age]": _YOUNG}
        away = sparse.csr_array(self.commuting - _AT_HOME * sparse.eye_array(len(self.rates)))
        model["parameters"]["M[place, place]"] = away
        model["definitions"] = {
            "met[place, age]": "sum((1 - schools*young[age, c])*C[age, c]*I[place, c]/N[place, c] for c in age)",
            "force[place, age]": f"beta*(1 - eta)*rate[place]*({_AT_HOME}*met[place, age]"
            " + travel*sum(M[place, b]*met[b, age] for b in place))",
        }
        return model

    def generations(self, beta: float = 0.45, eta: float = 0, schools: float = 0, travel: float = 1) -> Any:
        """A matrix with the eigenvalues of the next-generation matrix, as one would reduce it by hand."""
        home = _AT_HOME * sparse.eye_array(len(self.rates))
        mixing = sparse.diags_array(beta * (1 - eta) / GAMMA * self.rates) @ (home + travel * (self.commuting - home))
        return sparse.kron(mixing, (1 - schools * _YOUNG) * CONTACTS, "csr")

    def scenario(self, side: int, **tables: Any) -> dict[str, Any]:
        axes = {name: {"from": low, "to": high, "count": side} for name, (low, high) in RANGES.items()}
        return {"model": self.model(), "sweep": axes, "time": {"end": END}, "outputs": {"trajectories": []}} | tables
