"""Random models with groups give the same results looped and unrolled, by every method."""

import os
import warnings

import numpy as np
import pytest
from scipy import sparse

import sweep
from kernels.backends.cpu import integrator, tile

# Between them the usual ones have every feature. EPISWEEP_SEEDS asks for a thorough run.
SEEDS = range(int(os.environ["EPISWEEP_SEEDS"])) if "EPISWEEP_SEEDS" in os.environ else (0, 1, 2)
END = 80


def random_scenario(random):
    """Towns by age, with some of: a sparse or dense table, mixing over all towns, travel, ageing, latent stages,
    births, waning, caution, an input and a trigger for each town, doses, and a swept entry.
    """

    def maybe(text, otherwise=""):
        return text if random.random() < 0.5 else otherwise

    towns, ages = int(random.integers(3, 7)), int(random.choice([2, 3, 5]))
    links = np.eye(towns) + random.random((towns, towns)) * (random.random((towns, towns)) < maybe(0.4, 0.05)) / 4
    people = random.uniform(1e3, 1e5, (towns, ages)).round()
    parameters = {"beta": 0.3, "gamma": 0.2, "alarm": random.uniform(0.01, 0.04), "contact[town]": 1, "season[town]": 1}
    parameters |= {"N[town, age]": people, "C[age, age]": random.uniform(0.5, 2, (ages, ages)) / ages}
    parameters |= {
        "M[town, town]": maybe(sparse.csr_array(links), links),
        "rate[town]": random.uniform(0.8, 1.3, towns),
    }
    mixing = maybe(
        "sum(M[town, b]*C[age, c]*I[b, c]/N[b, c] for b in town for c in age)",
        "sum(M[b, town]*share[b] for b in town)",
    )
    mixing += maybe(" + 0.1*sum(I)/sum(N)") + maybe(" + 0.05*(share[town - 1] if town > 1 else 0)")
    caution = maybe("*exp(-5*share[town])") + maybe("/(1 + max(share[b] for b in town))")
    definitions = {
        "people[town]": "sum(N[town, c] for c in age)",
        "share[town]": "sum(I[town, c] for c in age)/people[town]",
        "new[town, age]": f"beta*rate[town]*contact[town]*season[town]*({mixing})*S[town, age]{caution}",
        "high[town]": "share[town] > 0.005",
        "everyone": "sum(I)",
    }
    flows, infected = {"I[town, age] -> R[town, age]": "gamma*I[town, age]"}, ["I"]
    if maybe(True):
        infected.append("E")
        flows["S[town, age] -> E[town, age, 1]"] = "new[town, age]"
        flows["E[town, age, stage] -> E[town, age, stage + 1]"] = "0.7*E[town, age, stage]"
        flows["E[town, age, 2] -> I[town, age]"] = "0.7*E[town, age, 2]"
    else:
        flows["S[town, age] -> I[town, age]"] = "new[town, age]"
    flows |= maybe({"I[town, age] -> I[b in town, age]": "0.05*M[town, b]*I[town, age]"}, {})
    flows |= maybe({"R[town, age] -> R[town, age + 1]": "0.01*R[town, age]"}, {})
    flows |= maybe({"R[town, age] -> S[town, age]": "0.02*R[town, age]"}, {})
    flows |= maybe({"I[town, age] -> D": "0.01*I[town, age]"}, {})
    flows |= maybe({"-> S[town, age]": "0.01*N[town, age]", "S[town, age] ->": "0.01*S[town, age]"}, {})
    model = {"groups": {"town": towns, "age": ages, "stage": 2}, "infected": infected, "parameters": parameters}
    model |= {"definitions": definitions, "flows": flows, "disease_free": {"S[town, age]": "N[town, age]"}}
    model |= {"initial": {"S[town, age]": "N[town, age]", "I[town, 1]": random.uniform(1, 30, towns)}}
    close = {"when": "share[town] > alarm", "set": {"contact[town]": 0.4}} | maybe({"lasts": 15}, {})
    dose = {"at": "10 + 3*town", "set": {"S[town, age]": "0.9*S[town, age]"}}
    season = {"times": [0, 25, 60], "values": random.uniform(0.7, 1.3, (towns, 3)).tolist()}
    summaries = ["peak_I", "peak_everyone", "final_R", "total_new", "lowest_S", "first_time_high", "peak_share[2]"]
    return {
        "model": model,
        "sweep": {"beta": [0.25, 0.4, 0.6]} | maybe({"rate[2]": [0.5, 1.5]}, {}),
        "change": maybe([close], []) + maybe([dose], []),
        "inputs": maybe({"season[town]": season}, {}),
        "outputs": {"trajectories": ["S", "I", "share"], "summaries": summaries, "sensitivity": ["gamma", "C"]},
    }


def run(document, **time):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        return sweep.run(document | {"time": {"end": END, "save_every": 10, **time}}, workers=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_looped_and_unrolled_agree(seed, monkeypatch):
    document = random_scenario(np.random.default_rng(seed))
    monkeypatch.setattr("sweep.integration.solver.is_worth_looping", lambda scenario: scenario.model.is_looped)
    unrolled = run(document, method="adaptive", tolerance=1e-9)
    assert (unrolled.status == 0).all()
    monkeypatch.setattr(tile, "ACROSS_FROM", 0 if seed % 2 else 10**6)
    monkeypatch.setattr(integrator, "_KERNELS", {})
    document["model"] = sweep.Model(**document["model"]).looped
    for method in ("auto", "adaptive", "stiff", "rk4"):
        looped = run(document, method=method)
        assert list(looped.data_vars) == list(unrolled.data_vars)
        for name, values in unrolled.data_vars.items():
            floor = 1e-3 if "share" in name else 1
            np.testing.assert_allclose(looped[name], values, 3e-6, 3e-6 * floor, err_msg=f"{method}: {name}")
