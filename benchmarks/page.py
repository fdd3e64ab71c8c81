"""The performance page and its figure, from one run's measurements."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from benchmarks import race
from benchmarks.defaults import FIRST_RELEASE
from benchmarks.problems import END, SEIHCRD
from benchmarks.race import DIFFRAX, HEYOKA, NUMBA, OURS, SCIPY, WITH_SUMMARIES, C, best
from benchmarks.whole_runs import WORKERS
from sweep.plots.style import COLOURS, Look, panels, save

Target = tuple[str, float, str, float]

_OUTPUTS = {"finals": "final states", "peaks": "peaks and finals", "daily": "daily values"}
_METHODS = ("rk4", "adaptive", "stiff")
_TRAJECTORY_BYTES = 10**6 * 3 * (END + 1) * 8


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _over(rows: dict[str, Any], *names: str) -> float:
    """The default's throughput over that of the fastest of some others."""
    return rows["auto"]["rate"] / max(rows[name]["rate"] for name in names if name in rows)


def _default_targets(found: dict[str, Any]) -> list[Target]:
    runs, contests = found["runs"], [*found["stiff"].values(), found["elementary"]]
    contests += [rows for by_outputs in found["defaults"].values() for rows in by_outputs.values()]
    targets: list[Target] = [
        (
            "`policy-grid` ÷ the same at RK4's one step, 0.31",
            found["policy"]["step 0.31"] / found["policy"]["default"],
            "≥",
            3.5,
        )
    ]
    for outputs, bound in (("finals", 1.2), ("peaks", 1.5), ("daily", 1.5)):
        least = min(_over(by_outputs[outputs], "heyoka") for by_outputs in found["defaults"].values())
        targets.append((f"÷ heyoka, {_OUTPUTS[outputs]}, least of four models", least, "≥", bound))
    for name, rows in found["stiff"].items():
        targets.append((f"{name} ÷ {rows['compiled']['setting'].partition(',')[0]}", _over(rows, "compiled"), "≥", 20))
        targets.append((f"{name} ÷ scipy loop", _over(rows, "scipy"), "≥", 100))
    return [
        *targets,
        ("`auto` ÷ the best named method, least of all", min(_over(rows, *_METHODS) for rows in contests), "≥", 0.9),
        (f"A model with `exp` and a power ÷ {FIRST_RELEASE}", _over(found["elementary"], FIRST_RELEASE), "≥", 3),
        ("Cold start ÷ that of RK4", runs["cold"]["auto"] / runs["cold"]["rk4"], "≤", 2),
        ("Periodic R0 map ÷ scipy loop", found["periodic"]["episweep"] / found["periodic"]["scipy"], "≥", 100),
        ("CSV export ÷ `DataFrame.to_csv`", runs["csv"]["pandas"] / runs["csv"]["episweep"], "≥", 5),
    ]


def _language_targets(found: dict[str, Any]) -> list[Target]:
    measured = found["language"]
    grouped, (smaller, larger) = measured["grouped"], measured["compile"].values()
    targets: list[Target] = [
        ("64 equations with groups ÷ written out", round(grouped["grouped"] / grouped["written"], 2), "≥", 1),
        ("384 equations: 1,024 scenarios from cold to result, s", found["runs"]["large cold"], "≤", 60),
        ("384 equations ÷ heyoka, final states", _over(measured["heyoka"], "heyoka"), "≥", 1),
        ("Compiling 768 equations ÷ 384, with a banded matrix", larger / smaller, "≤", 2.2),
        (
            "384 equations: R0 map ÷ `eigvals` on 16 × 16",
            measured["r0"]["episweep"] / measured["r0"]["eigvals"],
            "≥",
            1,
        ),
    ]
    for (model, rates), bound in zip(found["sbml"].items(), (100, 20), strict=True):
        targets.append(
            (
                f"{model} from SBML, 100,000 scenarios ÷ libroadrunner",
                rates["episweep"] / rates["libroadrunner"],
                "≥",
                bound,
            )
        )
    targets.append(("Converting from SBML, s", max(rates["convert"] for rates in found["sbml"].values()), "≤", 1))
    for model, settings in measured["interventions"].items():
        rates = settings["peaks"]
        targets.append((f"{model} with a swept trigger ÷ without", rates["trigger"] / rates["plain"], "≥", 0.5))
        targets.append((f"{model} with an input of 365 knots ÷ without", rates["input"] / rates["plain"], "≥", 0.5))
    return targets


def _study_targets(found: dict[str, Any]) -> list[Target]:
    sampler, table = found["calibration"]["sampler"], found["calibration"]["table"]
    return [
        ("Effective draws a second ÷ emcee over scipy", sampler["episweep"] / sampler["stretch"], "≥", 100),
        ("The same ÷ emcee with its best move", sampler["episweep"] / sampler["emcee"], "≥", 100),
        ("Reading 400,000 × 67 cells ÷ `read_csv` with `usecols`", table["episweep"] / table["pandas"], "≤", 2),
        *(
            (f"`optimize`{words} ÷ scipy's differential evolution", times["scipy"] / times["episweep"], "≥", 50)
            for words, times in zip(("", " over 5 draws"), found["decisions"].values(), strict=True)
        ),
    ]


def _dynamics_targets(found: dict[str, Any]) -> list[Target]:
    diagrams, costs, rates = (found["dynamics"][key] for key in ("diagrams", "costs", "map"))
    return [
        ("Time for a two-parameter diagram ÷ a one-parameter one", diagrams["two"] / diagrams["one"], "≤", 5),
        *((f"Time with `long_run` ÷ without, {model}", cost, "≤", 1.5) for model, cost in costs.items()),
        ("`long_run` of measles, 200 × 200 ÷ scipy loop", rates["episweep"] / rates["scipy"], "≥", 200),
    ]


def _intervention_table(found: dict[str, Any]) -> str:
    settings = {"peaks": "default, peaks and finals", "daily": "default, daily values", "step": "RK4 at step 0.5"}
    rows = (
        [
            model,
            settings[setting],
            _short(rates["plain"]),
            *(f"{rates[key] / rates['plain']:.2f}" for key in list(rates)[1:]),
        ]
        for model, by_setting in found["language"]["interventions"].items()
        for setting, rates in by_setting.items()
    )
    return _table(("Model", "Run", "Scenarios/s", "One trigger", "On and off", "Input"), rows)


def _default_table(found: dict[str, Any]) -> str:
    def cells(model: str, outputs: str, rows: dict[str, Any], peer: str) -> list[str]:
        ours, theirs = rows["auto"], rows[peer]
        measured = [_short(ours["rate"]), f"{ours['error']:.0e}"]
        rival = f"heyoka, {theirs['setting']}" if peer == "heyoka" else theirs["setting"]
        return [model, _OUTPUTS[outputs], ours["setting"], *measured, rival, _short(_over(rows, peer))]

    lines = [
        cells(model, outputs, rows, "heyoka")
        for model, by_outputs in found["defaults"].items()
        for outputs, rows in by_outputs.items()
    ]
    lines += [cells(model, "finals", rows, "compiled") for model, rows in found["stiff"].items()]
    return _table(("Model", "Outputs", "`auto` chose", "Scenarios/s", "Error", "Best peer", "episweep ÷ it"), lines)


def _verdicts(targets: list[Target]) -> str:
    def cells(name: str, value: float, sign: str, bound: float) -> list[str]:
        is_met = value >= bound if sign == "≥" else value <= bound
        return [name, _short(value), f"{sign} {bound:,}", "met" if is_met else "**missed**"]

    return _table(("Measure", "Measured", "Target", ""), (cells(*target) for target in targets))


def _kernel_targets(found: dict[str, Any]) -> list[Target]:
    rows, costs = found["races"][SEIHCRD.name], found["costs"]
    rate = {name: row["rate"] for name, row in best(rows).items()}
    ours, rk45 = rate[OURS], next(row["rate"] for row in rows if row["variant"] == "RK45")
    return [
        ("Kernel ÷ numba loop", ours / rate[NUMBA], "≥", 8 if found["machine"]["vector bits"] == 512 else 3.5),
        ("Kernel ÷ C", ours / rate[C], "≥", 0.95),
        ("Kernel ÷ heyoka, final states", ours / rate[HEYOKA], "≥", 2.5),
        ("Kernel ÷ diffrax", ours / rate[DIFFRAX], "≥", 200),
        ("Kernel ÷ scipy loop, its default RK45", ours / rk45, "≥", 5000),
        ("Kernel ÷ scipy loop, its fastest method", ours / rate[SCIPY], "≥", 5000),
        ("Time with default summaries and status ÷ bare kernel", costs["bare"] / costs["plain"], "≤", 1.35),
        ("Throughput with a swept lockdown day ÷ without", costs["lockdown"] / costs["plain"], "≥", 0.5),
    ]


def _run_targets(found: dict[str, Any]) -> list[Target]:
    runs = found["runs"]
    million, ten = runs["million"], runs["ten million"]
    return [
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
        len(found["races"]),
        "Work and precision on one core, each solver tuned by hand: up and left is better",
        Look(),
        False,
        (4.6, 3.4),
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
    costs = [_over(rows, "adaptive") for by_outputs in found["defaults"].values() for rows in by_outputs.values()]
    names = {"million": "1 million", "ten million": "10 million", "one worker": "10 million, one worker"}
    names |= {"trajectories": "1 million with I, H and C on every day", "warm": "1,000"}
    text = Template((Path(__file__).parent / "page.md").read_text()).substitute(
        machine="{processor}, {cores} cores, {vector bits}-bit vectors, {system}".format_map(machine),
        versions=", ".join(f"{name} {version}" for name, version in machine["versions"].items()),
        defaults=_default_table(found),
        targets=_verdicts([*_default_targets(found), *_run_targets(found)]),
        language_targets=_verdicts(_language_targets(found)),
        study_targets=_verdicts([*_study_targets(found), *_dynamics_targets(found)]),
        draws=_short(found["calibration"]["sampler"]["episweep"]),
        coverage=", ".join(f"{name} {share:.0%}" for name, share in found["calibration"]["coverage"].items()),
        interventions=_intervention_table(found),
        kernel_targets=_verdicts(_kernel_targets(found)),
        named=f"{min(costs):.1f} to {max(costs):.1f}",
        periodic=_short(found["periodic"]["episweep"]),
        races="\n\n".join(f"### {name}\n\n{_race_table(rows)}" for name, rows in found["races"].items()),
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
