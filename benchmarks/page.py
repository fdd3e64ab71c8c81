"""The performance page and its figure, from one run's measurements."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from benchmarks import race
from benchmarks.problems import END, SEIHCRD
from benchmarks.race import DIFFRAX, HEYOKA, NUMBA, OURS, SCIPY, WITH_SUMMARIES, C, best
from benchmarks.whole_runs import WORKERS
from sweep.plots.style import COLOURS, panels, save

_TRAJECTORY_BYTES = 10**6 * 3 * (END + 1) * 8


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _targets(found: dict[str, Any]) -> list[tuple[str, float, str, float]]:
    rows, runs, costs = found["races"][SEIHCRD.name], found["runs"], found["costs"]
    rate = {name: row["rate"] for name, row in best(rows).items()}
    ours, million, ten = rate[OURS], runs["million"], runs["ten million"]
    rk45 = next(row["rate"] for row in rows if row["variant"] == "RK45")

    def over_heyoka(key: str) -> float:
        return best(found[key])[OURS]["rate"] / best(found[key])[HEYOKA]["rate"]

    return [
        ("Kernel ÷ numba loop", ours / rate[NUMBA], "≥", 8 if found["machine"]["vector bits"] == 512 else 3.5),
        ("Kernel ÷ C", ours / rate[C], "≥", 0.95),
        ("Kernel ÷ heyoka, final states", ours / rate[HEYOKA], "≥", 2.5),
        ("Kernel ÷ heyoka, daily output, bound on the last day", over_heyoka("daily, final error"), "≥", 4),
        ("Kernel ÷ heyoka, daily output, bound on every day", over_heyoka("daily"), "≥", 4),
        ("Kernel ÷ diffrax", ours / rate[DIFFRAX], "≥", 200),
        ("Kernel ÷ scipy loop, its default RK45", ours / rk45, "≥", 5000),
        ("Kernel ÷ scipy loop, its fastest method", ours / rate[SCIPY], "≥", 5000),
        ("Time with default summaries and status ÷ bare kernel", costs["bare"] / costs["plain"], "≤", 1.35),
        ("Throughput with a swept lockdown day ÷ without", costs["lockdown"] / costs["plain"], "≥", 0.5),
        ("R0 map ÷ closed form in NumPy, on the same points", found["r0"]["episweep"] / found["r0"]["numpy"], "≥", 1),
        (
            "Endemic map with stability ÷ `fsolve` and `eigvals`",
            found["endemic"]["episweep"] / found["endemic"]["scipy"],
            "≥",
            100,
        ),
        ("`sweep run` of 10 million ÷ kernel alone", 1e7 / ten["seconds"] / runs["kernel"][1], "≥", 0.7),
        ("`sweep run` of 10 million, two workers ÷ one", runs["one worker"]["seconds"] / ten["seconds"], "≥", 1.8),
        ("Time for 10 million ÷ 1 million", ten["seconds"] / million["seconds"], "≤", 10),
        ("Peak memory for 10 million, MB", ten["bytes"] / 1e6, "≤", 700),
        ("Peak memory for 10 million ÷ 1 million", ten["bytes"] / million["bytes"], "≤", 1.2),
        (
            f"Peak memory writing {_TRAJECTORY_BYTES / 1e9:.1f} GB of trajectories, MB",
            runs["trajectories"]["bytes"] / 1e6,
            "≤",
            1000,
        ),
        ("Rate with trajectories ÷ zarr alone", runs["zarr alone"] / runs["trajectories"]["seconds"], "≥", 0.7),
        (
            "Warm run of 1,000 ÷ importing numba, xarray, zarr and dask",
            runs["warm"]["seconds"] / runs["imports"]["seconds"],
            "≤",
            1.5,
        ),
    ]


def _race_table(rows: list[dict[str, Any]]) -> str:
    chosen = best(rows)

    def cells(row: dict[str, Any]) -> list[str]:
        setting = f"{row['setting']:,} steps" if row["setting"] > 1 else f"tolerance {row['setting']:.0e}"
        numbers = [
            _short(row["rate"]),
            _short(chosen[OURS]["rate"] / row["rate"]),
            f"{row['error']:.1e}",
            f"{row['start_up']:.1f}",
        ]
        return [row["name"], ", ".join(filter(None, (row["variant"], setting))), *numbers]

    header = ("Solver", "Best setting", "Trajectories/s", "episweep ÷ it", "Error", "Start-up, s")
    return _table(header, map(cells, sorted(chosen.values(), key=lambda row: -row["rate"])))


def _losses(found: dict[str, Any]) -> str:
    lines = [
        f"- {problem}: {name} is {row['rate'] / best(rows)[OURS]['rate']:.2f} times as fast."
        for problem, rows in found["races"].items()
        for name, row in best(rows).items()
        if row["rate"] > best(rows)[OURS]["rate"] and name != WITH_SUMMARIES
    ]
    broadcast = found["r0"]["broadcast"] / found["r0"]["episweep"]
    lines.append(
        f"- A closed form of R0 that is factored by hand and broadcast along the axes is {broadcast:.1f} times as fast."
    )
    return "\n".join(lines)


def _figure(found: dict[str, Any], path: Path) -> None:
    figure, axes = panels(
        len(found["races"]), "Work and precision on one core: up and left is better", False, (4.6, 3.4)
    )
    for panel, (problem, rows) in zip(axes, found["races"].items(), strict=True):
        shown = [row for name, row in best(rows).items() if name != WITH_SUMMARIES]
        for row, colour in zip(shown, np.delete(COLOURS, 6), strict=True):
            curve = np.array(row["curve"])
            panel.loglog(*curve[curve[:, 0] < 1].T, "o-", markersize=3, color=colour, label=row["name"])
        panel.axvline(race.BOUND, color="grey", linestyle=":")
        panel.set(title=problem, xlabel="error", ylabel="trajectories a second")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save(figure, path)


def write_page(found: dict[str, Any], docs: Path) -> Path:
    machine, runs = found["machine"], found["runs"]
    targets = [
        (
            name,
            _short(value),
            f"{sign} {bound:,}",
            "met" if (value >= bound if sign == "≥" else value <= bound) else "**missed**",
        )
        for name, value, sign, bound in _targets(found)
    ]
    names = {"million": "1 million", "ten million": "10 million", "one worker": "10 million, one worker"}
    names |= {"trajectories": "1 million with I, H and C on every day", "warm": "1,000, automatic step"}
    races = found["races"] | {"SEIHCRD with daily output, bound on every day": found["daily"]}
    text = Template((Path(__file__).parent / "page.md").read_text()).substitute(
        machine="{processor}, {cores} cores, {vector bits}-bit vectors, {system}".format_map(machine),
        versions=", ".join(f"{name} {version}" for name, version in machine["versions"].items()),
        targets=_table(("Measure", "Measured", "Target", ""), targets),
        races="\n\n".join(f"### {name}\n\n{_race_table(rows)}" for name, rows in races.items()),
        losses=_losses(found),
        workers=WORKERS,
        runs=_table(
            ("Scenarios", "Seconds", "Peak memory, MB"),
            ((text, f"{runs[key]['seconds']:.1f}", f"{runs[key]['bytes'] / 1e6:.0f}") for key, text in names.items()),
        ),
        scaling=f"{runs['kernel'][1] / runs['kernel'][0]:.2f}",
        single=f"{found['costs']['float32'] / found['costs']['plain']:.1f}",
        r0=_short(found["r0"]["episweep"] / 1e6),
        endemic=_short(found["endemic"]["episweep"]),
    )
    _figure(found, docs / "images" / "work-precision.png")
    (docs / "performance.md").write_text(text)
    return docs / "performance.md"
