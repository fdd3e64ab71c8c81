"""How the time to read and check a model grows with its size: `python -m benchmarks.reading`."""

from functools import partial
from typing import Any

import sweep
from benchmarks.timing import best_times

_SIZES = 200, 2000  # compartments


def written_out(size: int) -> dict[str, Any]:
    """Every equation reads one long sum."""
    equations = {f"x{k}": f"a*x{(k - 1) % size}*everyone - b*x{k}" for k in range(size)}
    return {"parameters": {"a": 1, "b": 2}, "definitions": {"everyone": "+".join(equations)}, "equations": equations}


def with_flows(size: int) -> dict[str, Any]:
    flows = {f"x{k} -> x{(k + 1) % size}": f"k{k}*x{k}" for k in range(size)}
    return {"parameters": {f"k{k}": 1 for k in range(size)}, "flows": flows, "initial": {"x0": 1}}


def with_groups(size: int) -> dict[str, Any]:
    flows = {"S[p] -> E[p]": "force*S[p]", "E[p] -> I[p]": "b*E[p]", "I[p] -> R[p]": "b*I[p]"}
    return {
        "groups": {"p": size // 4},
        "infected": ["E", "I"],
        "parameters": {"a": 1, "b": 2, "N[p]": 1000},
        "definitions": {"force": "a*sum(I)/sum(S + E + I + R)"},
        "flows": flows | {"R[p] -> R[p + 1]": "b*R[p]"},
        "initial": {"S[p]": "N[p]", "I[p]": 1},
    }


def main() -> None:
    print(f"| Model | {_SIZES[0]} compartments, s | {_SIZES[1]}, s | Ratio, at most 12 |\n| --- | --- | --- | --- |")
    for make in (written_out, with_flows, with_groups):
        calls = {size: partial(sweep.Scenario, model=make(size), time={"end": 10}) for size in _SIZES}
        small, large = best_times(calls, rounds=8).values()
        print(f"| {make.__name__.replace('_', ' ')} | {small:.3f} | {large:.3f} | {large / small:.1f} |")


if __name__ == "__main__":
    main()
