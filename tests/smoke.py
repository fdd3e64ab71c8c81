"""Each method on one machine (`write FOLDER`), against the same on another (`compare FOLDER`)."""

import platform
import sys

import numpy as np

import sweep

SCENARIO = {
    "model": {
        "infected": ["I"],
        "parameters": {"beta": 0.3},
        "definitions": {"new": "beta*(1 + 0.2*cos(t/9))*exp(-5*I)*S*I"},
        "equations": {"S": "-new", "I": "new - 0.1*I"},
        "initial": {"S": 0.999, "I": 0.001},
    },
    "sweep": {"beta": {"from": 0.05, "to": 0.5, "count": 37}},
    "change": [{"at": 30.3, "set": {"beta": "beta/2"}}],
}
TIMES = {
    "rk4": {"step": 0.5},
    "float32": {"step": 0.5, "precision": "float32"},
    "taylor": {},
    "adaptive": {"method": "adaptive"},
    "stiff": {"method": "stiff"},
}

if __name__ == "__main__":
    action, folder = sys.argv[1:]
    for name, time in TIMES.items():
        scenario, store = SCENARIO | {"time": {"end": 100} | time}, f"{folder}/{name}.zarr"
        if action == "write":
            sweep.run(scenario, store, workers=1)
            print(f"{name}: written on {platform.machine()}", flush=True)
            continue
        here, there = sweep.run(scenario), sweep.open(store)
        for variable in ("S", "I", "peak_I", "status"):
            np.testing.assert_allclose(there[variable], here[variable], rtol=1e-7, atol=1e-12)
        print(f"{name}: {'the same bits' if here.equals(there) else 'agrees'} on {platform.machine()}")
