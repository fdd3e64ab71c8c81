"""Small models, and ways of running them, that several test files use."""

import json
import os
import pickle
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import sweep

ROOT = Path(__file__).parents[1]
IN_CI = bool(os.environ.get("CI"))  # where property tests take more examples, and a missing tool is a failure


def sample_file(name):
    return ROOT / "tests/inputs" / f"{name}.toml"


def edited(name, **tables):
    """A sample model as a dict, with entries of its tables added or replaced, or a table removed by None."""
    return _with(tomllib.loads(sample_file(name).read_text()), tables)


def _with(model, tables):
    return model | {key: (model.get(key) or {}) | new if isinstance(new, dict) else new for key, new in tables.items()}


def sir(**tables):
    """The SIR model as a dict, with entries of its tables added or replaced."""
    model = {
        "infected": ["I"],
        "parameters": {"beta": 0.3, "gamma": 0.1, "N": 1e6},
        "definitions": {"incidence": "beta*S*I/N"},
        "equations": {"S": "-incidence", "I": "incidence - gamma*I", "R": "gamma*I"},
        "initial": {"S": "N - 10", "I": 10},
        "new_infections": {"I": "incidence"},
        "disease_free": {"S": "N"},
    }
    return _with(model, tables)


def ode(equations, initial=None, **parameters):
    return {"equations": equations, "initial": initial or {}, "parameters": parameters, "allow_negative": True}


def span(first, last, count):
    return {"from": first, "to": last, "count": count}


def run_flagged(scenario, match="flagged", **options):
    """A run that must warn, and its warnings as one text."""
    with pytest.warns(sweep.SweepWarning) as caught:
        dataset = sweep.run(scenario, **options)
    text = "\n".join(str(warning.message) for warning in caught)
    assert match in text
    assert RuntimeWarning not in {warning.category for warning in caught}, text
    return dataset, text


def meanings(dataset):
    names = dataset.status.attrs["flag_meanings"].split()
    return [names[code] for code in dataset.status.values.ravel()]


def plan_of(dataset):
    return json.loads(dataset.attrs["plan"])["stepping"]


def start_python(*words, **environment):
    variables = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    pipe = subprocess.PIPE
    # A suite started in the background ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen([sys.executable, *map(str, words)], env=variables, stdout=pipe, stderr=pipe, text=True)
    finally:
        signal.signal(signal.SIGINT, before)


def output_of(process, code=0):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == code, out + err
    return out + err if code else out


_KILLED = """
import os, pickle, signal, sweep
from sweep.engine.job import Job
compute = Job.compute
Job.compute = lambda job, block: os.kill(os.getpid(), signal.SIGKILL) if block == 2 else compute(job, block)
with open("killed.pickle", "rb") as file:
    scenario, store, options = pickle.load(file)
sweep.run(scenario, store, workers=1, **options)
"""


def killed_midway(scenario, store, **options):
    """The status of a store whose run was killed in its third block."""
    Path("killed.pickle").write_bytes(pickle.dumps((scenario, store, options)))
    output_of(start_python("-c", _KILLED), code=-signal.SIGKILL)
    found = sweep.status(store)
    assert found.done > 0
    return found


def contents(store):
    """Every finished file of a store, by its key."""
    files = (path for path in Path(store).rglob("*") if path.is_file() and path.suffix != ".partial")
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in files}


SIS = {
    "infected": ["I"],
    "parameters": {"beta": 0.3, "gamma": 0.1, "N": 1e6},
    "equations": {"S": "gamma*I - beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    "initial": {"S": "N - 10", "I": 10},
    "new_infections": {"I": "beta*S*I/N"},
    "disease_free": {"S": "N"},
}

HOST_VECTOR = {
    "infected": ["Ih", "Iv"],
    "parameters": {"a": 0.3, "b": 0.5, "c": 0.4, "r": 0.05, "g": 0.1, "H": 1e-4, "M": 1e8, "k": 1e-11},
    "definitions": {"bitten": "k*a*b*Sh*Iv/H", "biting": "a*c*Sv*Ih/H"},
    "equations": {"Sh": "r*Ih - bitten", "Ih": "bitten - r*Ih", "Sv": "g*M - biting - g*Sv", "Iv": "biting - g*Iv"},
    "initial": {"Sh": "0.99*H", "Ih": "0.01*H", "Sv": "M"},
    "new_infections": {"Ih": "bitten", "Iv": "biting"},
    "disease_free": {"Sh": "H"},
}

# SIS with an imperfect vaccine, after Kribs-Zaleta and Velasco-Hernández (2000).
IMPERFECT_VACCINE = {
    "infected": ["I"],
    "parameters": {"beta": 3, "gamma": 1, "mu": 0.01, "phi": 0.3, "theta": 0.02, "sigma": 0.1, "N": 1e5},
    "equations": {
        "S": "mu*N - beta*S*I/N - (mu + phi)*S + gamma*I + theta*V",
        "V": "phi*S - sigma*beta*V*I/N - (mu + theta)*V",
        "I": "beta*(S + sigma*V)*I/N - (mu + gamma)*I",
    },
    "initial": {"S": "N - 10", "I": 10},
    "new_infections": {"I": "beta*(S + sigma*V)*I/N"},
}


def vaccine_quadratic(beta, phi=0.3, gamma=1, mu=0.01, theta=0.02, sigma=0.1):
    """The coefficients of the quadratic whose positive roots are the endemic I/N of IMPERFECT_VACCINE."""
    linear = (mu + theta + sigma * phi) + sigma * (mu + gamma) - sigma * beta
    return sigma * beta, linear, (mu + gamma) * (mu + theta + phi) / beta - (mu + theta + sigma * phi)


IMMUNE_CHAIN = {
    "infected": ["I"],
    "parameters": {"beta": 1.05, "gamma": 1, "e": 0.02},
    "equations": {
        "S": "e*R3 - beta*S*I",
        "I": "beta*S*I - gamma*I",
        "R1": "gamma*I - e*R1",
        "R2": "e*R1 - e*R2",
        "R3": "e*R2 - e*R3",
    },
    "initial": {"S": 0.99, "I": 0.01},
    "new_infections": {"I": "beta*S*I"},
    "disease_free": {"S": 1},
}

LOGISTIC = {
    "infected": ["I"],
    "parameters": {"r": 0.05, "K": 1e8, "d": 0.01, "beta": 4e-9, "gamma": 0.1},
    "equations": {"S": "r*S*(1 - S/K) - d*S - beta*S*I", "I": "beta*S*I - gamma*I"},
    "initial": {"S": 1000, "I": 1},
    "new_infections": {"I": "beta*S*I"},
}

TWO_STRAINS = {
    "infected": ["A", "B"],
    "parameters": {"a": 0.3, "b": 0.2, "gamma": 0.09, "mu": 0.01},
    "equations": {"S": "mu - (a*A + b*B + mu)*S", "A": "a*S*A - (gamma + mu)*A", "B": "b*S*B - (gamma + mu)*B"},
    "initial": {"S": 0.98, "A": 0.01, "B": 0.01},
    "new_infections": {"A": "a*S*A", "B": "b*S*B"},
}

AGES = ["0-19", "20-64", "65+"]
CONTACTS = [[8, 4, 0.5], [4 / 3, 7, 1], [0.5, 3, 2]]


def by_age(**tables):
    """SIR in three age groups as a dict, with entries of its tables added or replaced."""
    model = {
        "infected": ["I"],
        "groups": {"age": AGES},
        "parameters": {"beta": 0.04, "gamma": 0.2, "v": 0, "N[age]": [1e6, 3e6, 1e6], "C[age, age]": CONTACTS},
        "definitions": {
            "force[age]": "beta * sum(C[age, b] * I[b] / N[b] for b in age)",
            "cover[age]": [0, "v/2", "v"],
            "infectious": "sum(I)",
            "old": 'I["65+"]',
        },
        "flows": {"S[age] -> I[age]": "force[age] * S[age]", "I[age] -> R[age]": "gamma * I[age]"},
        "initial": {"S[age]": "(1 - cover[age])*N[age] - 1", "I[age]": 1},
        "disease_free": {"S[age]": "(1 - cover[age])*N[age]"},
    }
    return _with(model, tables)


def value_of(formula, values):
    """A formula, or nested lists or tables of them, worked out by Python itself."""
    if isinstance(formula, list):
        return [value_of(each, values) for each in formula]
    if isinstance(formula, dict):
        return {key: value_of(each, values) for key, each in formula.items()}
    functions = {"sqrt": np.sqrt, "exp": np.exp, "max": max, "min": min}
    code = re.sub(r"(?<![\w.])[A-Za-z]\w*(\[[^]]*\])?", lambda name: f"known[{name[0]!r}]", formula.replace("^", "**"))
    return eval(code, {"known": functions | values})
