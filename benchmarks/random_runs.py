"""Random runs of SIR, beside scalar C, NumPy, rebop and GillesPy2. Ours are timed over all of `sweep.run`."""

import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks.timing import best_times
from benchmarks.whole_runs import measure
from kernels.methods.variates import CENTRE, TAIL
from scenarios.model.to_toml import to_toml

BETA, GAMMA, FIRST, END, STEP = 0.3, 0.1, 10, 200, 0.25
_RUNS = 20_000

_C = """
#include <math.h>
#include <stdint.h>
static const double centre[2][8] = CENTRE, tail[2][8] = TAIL;

static double uniform(uint32_t a, uint32_t c, uint32_t d) {
    uint32_t b = 0;
    for (uint32_t turn = 0; turn < 10; turn++) {
        uint64_t x = 0xD2511F53ull * a, y = 0xCD9E8D57ull * c;
        a = (y >> 32) ^ b ^ turn * 0x9E3779B9u, b = y, c = (x >> 32) ^ d ^ turn * 0xBB67AE85u, d = x;
    }
    return ((((uint64_t)a << 32 | b) >> 12) + 0.5) * 0x1p-52;
}

static double ratio(const double c[2][8], double x) {
    double above = c[0][7], below = c[1][7];
    for (int k = 6; k >= 0; k--) above = above * x + c[0][k], below = below * x + c[1][k];
    return above / below;
}

static double binomial(double n, double p, double u) {
    double mean = n * p, q = 1 - p;
    if (u <= 1 - mean) return 0;
    if (mean >= 2) {
        double d = u - 0.5, s = sqrt(mean * q), whole = floor(mean);
        double w = fabs(d) <= 0.425 ? d * ratio(centre, 0.180625 - d * d)
                                    : copysign(ratio(tail, sqrt(-log(d < 0 ? u : 1 - u)) - 1.6), d);
        double x = mean - whole + (2 + 2 * p + (q - p) * w * w) * (1. / 6)
                 + w * (s + (14 * p * q - 2 - (1 + 2 * p * q) * w * w) / (72 * s));
        double error = (4 + w * w * (2 + w * w)) / (80 * s * s);
        if (floor(x - error) == floor(x + error) && fabs(w) <= 6.6) return fmax(0, whole + floor(x));
    }
    double reach = 9 * sqrt(mean), k = fmax(0, floor(mean - reach)), last = mean + reach + 30, mass = 1, total = 0;
    if (k > 0) for (double j = k; j < last; j++) total += mass, mass *= (mean - p * j) / (q * j + q);
    for (mass = k > 0 ? 1 / total : exp(n * log1p(-p)); u > mass && k < last; k++)
        u -= mass, mass *= (mean - p * k) / (q * k + q);
    return k;
}

void outbreaks(double N, double beta, double gamma, double first, double h, long steps, long runs, double *sizes) {
    double recovers = -expm1(-gamma * h);
    for (long run = 0; run < runs; run++) {
        double S = N - first, I = first;
        for (long step = 1; step <= steps; step++) {
            double infected = binomial(S, -expm1(-beta * I / N * h), uniform(step, 1, run));
            I += infected - binomial(I, recovers, uniform(step, 2, run)), S -= infected;
        }
        sizes[run] = N - S - I;
    }
}
"""


def _model(people: float) -> dict[str, Any]:
    return {
        "parameters": {"beta": BETA, "gamma": GAMMA, "N": people},
        "flows": {"S -> I": "beta*S*I/N", "I -> R": "gamma*I"},
        "initial": {"S": f"N - {FIRST}", "I": FIRST},
    }


def _ours(people: float, runs: int, **random: Any) -> np.ndarray:
    outputs = {"trajectories": [], "summaries": ["final_R"]}
    scenario = {"model": _model(people), "time": {"end": END}, "random": {"runs": runs, **random}, "outputs": outputs}
    return sweep.run(scenario, workers=1, progress=False)["final_R"].values


def _in_c(people: float) -> Callable[[int], np.ndarray]:
    braces = str.maketrans("()", "{}")
    text = _C.replace("CENTRE", repr(CENTRE).translate(braces)).replace("TAIL", repr(TAIL).translate(braces))
    with tempfile.TemporaryDirectory() as folder:
        flags, library = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"], f"{folder}/outbreaks.so"
        subprocess.run(["cc", *flags, "-x", "c", "-", "-o", library, "-lm"], input=text, text=True, check=True)
        function = ctypes.CDLL(library).outbreaks
    function.argtypes = [*[ctypes.c_double] * 5, ctypes.c_long, ctypes.c_long, np.ctypeslib.ndpointer(np.float64)]

    def sizes(runs: int) -> np.ndarray:
        function(people, BETA, GAMMA, FIRST, STEP, round(END / STEP), runs, found := np.empty(runs))
        return found

    return sizes


def _in_numpy(people: float, runs: int) -> np.ndarray:
    random, S, I = np.random.default_rng(0), np.full(runs, int(people) - FIRST), np.full(runs, FIRST)
    for _ in range(round(END / STEP)):
        infected = random.binomial(S, -np.expm1(-BETA * STEP / people * I))
        S, I = S - infected, I + infected - random.binomial(I, -np.expm1(-GAMMA * STEP))
    return people - S - I


def _rebop(people: int) -> Callable[[int], np.ndarray]:
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(BETA / people, ["S", "I"], ["I", "I"])
    model.add_reaction(GAMMA, ["I"], ["R"])
    core = model.gillespie  # which spares it a dataset for each run
    core.set_init({"S": people - FIRST, "I": FIRST})
    return lambda runs: np.array([core.run(END, 1, params={}, seed=run)[1]["R"][-1] for run in range(runs)])


def _gillespy2(people: int) -> Callable[[int], np.ndarray]:
    import gillespy2

    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)  # where its build tool is
    model = gillespy2.Model()
    counts = {"S": people - FIRST, "I": FIRST, "R": 0}
    model.add([gillespy2.Species(name, count, mode="discrete") for name, count in counts.items()])
    model.add([gillespy2.Parameter("contact", BETA / people), gillespy2.Parameter("recovery", GAMMA)])
    model.add(gillespy2.Reaction("infect", {"S": 1, "I": 1}, {"I": 2}, rate="contact"))
    model.add(gillespy2.Reaction("recover", {"I": 1}, {"R": 1}, rate="recovery"))
    model.timespan(np.array([0.0, END]))
    solver = gillespy2.SSACSolver(model)
    return lambda runs: np.array([each["R"][-1] for each in solver.run(number_of_trajectories=runs, seed=1)])


def _raced(entries: dict[str, tuple[Callable[[int], np.ndarray], int]]) -> dict[str, float]:
    """Runs a second, once all are seen to agree on the usual final size."""
    medians = [np.median(sizes(runs)) for sizes, runs in entries.values()]
    assert np.ptp(medians) < 2e-3 * medians[0], medians
    seconds = best_times({name: lambda x=entry: x[0](x[1]) for name, entry in entries.items()}, rounds=4)
    return {name: entries[name][1] / seconds[name] for name in entries}


def _binomial(people: float) -> dict[str, float]:
    in_c = _in_c(people)
    assert (in_c(500) == _ours(people, 500, step=STEP)).all()  # the same algorithm gives the same runs
    return _raced(
        {
            "episweep": (lambda runs: _ours(people, runs, step=STEP), 4 * _RUNS),
            "c": (in_c, _RUNS),
            "numpy": (lambda runs: _in_numpy(people, runs), _RUNS),
        }
    )


def peak_memory(model: dict[str, Any], *arguments: object) -> float:
    """Of `sweep run` with no trajectories."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(to_toml(model, []))
        Path(folder, "sweep.toml").write_text('model = "model.toml"\noutputs.trajectories = []')
        words = "run", f"{folder}/sweep.toml", "-o", f"{folder}/out.zarr", "--no-plot", "--workers", 1, *arguments
        return min(measure("-m", "sweep", *words, "--overwrite")["bytes"] for _ in range(2))  # the first compiles


def random_runs() -> dict[str, Any]:
    exact = {
        "episweep": (lambda runs: _ours(10_000, runs, method="exact"), _RUNS // 2),
        "rebop": (_rebop(10_000), 1000),
        "gillespy2": (_gillespy2(10_000), 1000),
    }
    return {
        "binomial": {f"{people:,}": _binomial(people) for people in (10_000, 10**6, 10**9)},
        "exact": _raced(exact),
        "memory": [peak_memory(_model(20), "--end", END, "--runs", runs) for runs in (4 * 10**6, 2 * 10**7)],
    }
