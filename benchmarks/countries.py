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
        shares = np.column_stack([np.full(places, 0.8), 0.2 * pull / pull.sum(axis=1, keepdims=True)])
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
