"""This tree against an earlier one, through `sweep.run` alone: `python -m benchmarks.against_commit COMMIT`.

Both run on the same core and take turns, and each keeps its best time. Words after the commit choose among the rows.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.defaults import OUTPUTS
from benchmarks.dynamics import MEASLES
from benchmarks.interventions import VARIANTS, with_interventions
from benchmarks.policy_models import POLICY
from benchmarks.problems import AGES, END, HIV, ROBERTSON, SEASONAL, SEIHCRD, SIR, WARY
from benchmarks.timing import timed

ROOT = Path(__file__).parents[1]
_ROUNDS = 3
_SERVER = """
import json, sys, time, warnings
import sweep
warnings.simplefilter("ignore")
for line in sys.stdin:
    began = time.perf_counter()
    sweep.run(json.loads(line), workers=1)
    print(time.perf_counter() - began, flush=True)
"""


def sweeps() -> dict[str, Any]:
    """Each takes about a second, and is large enough for a pilot."""
    found: dict[str, Any] = {"policy-grid": "policy-grid"}
    for problem, side in ((SEIHCRD, 700), (SIR, 1000), (SEASONAL, 600), (AGES, 200)):
        for name, outputs in OUTPUTS.items():
            sides = [side // 4 if name == "daily" else side] * 2
            found[f"{problem.name}, {name}"] = problem.scenario(*sides, outputs=outputs)
    found |= {
        problem.name: problem.scenario(side, side, time={"end": problem.end})
        for problem, side in ((ROBERTSON, 200), (HIV, 100), (WARY, 400))
    }
    found["SEIHCRD, float32"] = SEIHCRD.scenario(700, 700, time={"end": END, "precision": "float32"})
    found["SEIHCRD, R0 alone"] = SEIHCRD.scenario(3000, 3000, time=None)
    found["SEIHCRD, endemic states"] = SEIHCRD.scenario(1200, 1200, time=None, outputs={"equilibria": True})
    lockdown = {"parameters": {"day": 9}, "change": [{"at": "day", "set": {"zeta": 0.6}}]}
    days = {"eta": {"from": 0, "to": 0.8, "count": 600}, "day": {"from": 0, "to": 100, "count": 600}}
    found["SEIHCRD, swept day"] = SEIHCRD.scenario(2, 2, sweep=days, **lockdown)
    found["384 equations"] = POLICY.scenario(40, 40)
    for problem, side in ((SIR, 800), (SEIHCRD, 500)):
        for key, name in VARIANTS.items():
            found[f"{problem.name}, {name}"] = with_interventions(problem, side // 2 if key == "input" else side)[key]
    found["SEIHCRD, on and off, step 0.5"] = with_interventions(SEIHCRD, 300)["cycles"] | {
        "time": {"end": END, "step": 0.5}
    }
    axes = {"b0": {"from": 1000, "to": 2000, "count": 30}, "b1": {"from": 0, "to": 0.3, "count": 30}}
    found["Measles, long run"] = {"model": MEASLES, "sweep": axes, "time": {"end": 100}, "outputs": {"long_run": True}}
    return found


def cold_starts() -> dict[str, Any]:
    small = {problem.name: problem.scenario(8, 8) for problem in (SIR, SEIHCRD, AGES, POLICY)}
    small["SEIHCRD, step 0.5"] = SEIHCRD.scenario(8, 8, time={"end": END, "step": 0.5})
    small["SEIHCRD, on and off"] = with_interventions(SEIHCRD, 8)["cycles"]
    small[ROBERTSON.name] = ROBERTSON.scenario(8, 8, time={"end": ROBERTSON.end})
    return small


@contextlib.contextmanager
def server(tree: Path) -> Iterator[Callable[[Any], float]]:
    """A process on one core with an empty kernel cache, as a function from a scenario to the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree), "EPISWEEP_CACHE_DIR": folder}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", _SERVER], env=environment, cwd=folder, **pipes) as process:

            def seconds(scenario: Any) -> float:
                print(json.dumps(scenario, default=lambda array: array.tolist()), file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds


@contextlib.contextmanager
def tree_of(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def from_cold(tree: Path, scenario: Any) -> float:
    with server(tree) as seconds:
        return timed(lambda: seconds(scenario))[0]


def compared(commit: str, *words: str) -> Iterator[tuple[str, str, float, float]]:
    """For each row that has all the words: its kind, its name, and the seconds then and now."""

    def chosen(scenarios: dict[str, Any], kind: str) -> list[tuple[str, Any]]:
        return [(name, each) for name, each in scenarios.items() if all(word in f"{kind} {name}" for word in words)]

    with tree_of(commit) as earlier:
        with server(earlier) as then, server(ROOT) as now:
            for name, scenario in chosen(sweeps(), "rate"):
                turns = ((then(scenario), now(scenario)) for _ in range(1 + _ROUNDS))
                yield "rate", name, *map(min, zip(*turns, strict=True))
        for name, scenario in chosen(cold_starts(), "cold"):
            turns = ((from_cold(earlier, scenario), from_cold(ROOT, scenario)) for _ in range(2))
            yield "cold", name, *map(min, zip(*turns, strict=True))


def main(commit: str, *words: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(f"| | {commit}, s | Now, s | Times as fast |\n| --- | --- | --- | --- |")
    for kind, name, then, now in compared(commit, *words):
        print(f"| {name}{', from cold' * (kind == 'cold')} | {then:.2f} | {now:.2f} | {then / now:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
