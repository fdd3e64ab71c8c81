"""The performance page, and the page of targets with its figure, from one run's measurements."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from benchmarks import race
from benchmarks.one_core import EARLIER
from benchmarks.race import OURS, WITH_SUMMARIES, best
from benchmarks.targets import (
    OUTPUTS,
    Target,
    chance_targets,
    default_targets,
    dynamics_targets,
    earlier_targets,
    forecast_targets,
    formula_targets,
    gradient_targets,
    kernel_targets,
    language_targets,
    over,
    place_targets,
    run_targets,
    study_targets,
)
from benchmarks.whole_runs import WORKERS
from sweep.plots.style import COLOURS, Look, panels, save


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _intervention_table(found: dict[str, Any]) -> str:
    settings = {"peaks": "default, peaks and finals", "daily": "default, daily values", "step": "RK4 at step 0.5"}
    rows = (
        [
            model,
            settings[setting],
            _short(rates["plain"]),
            *(f"{rates[key] / rates['plain']:.2f}" for key in list(rates)[1:]),
        ]
        for model, measured in found["interventions"].items()
        for setting, rates in measured["rates"].items()
    )
    return _table(("Model", "Run", "Scenarios/s", "One trigger", "On and off", "365 knots"), rows)


def _event_table(found: dict[str, Any]) -> str:
    rows = (
        [model, *(_short(over(contest, "heyoka")) for contest in measured["heyoka"].values())]
        for model, measured in found["interventions"].items()
    )
    return _table(("Model", "One trigger", "On and off", "365 knots"), rows)


def _place_table(found: dict[str, Any]) -> str:
    rows = (
        [f"{int(places):,}", f"{16 * int(places):,}", row["setting"], _short(1 / row["seconds"]), f"{row['error']:.0e}"]
        for places, row in found["places"]["growth"].items()
    )
    return _table(("Places", "Equations", "`auto` chose", "Scenarios/s", "Error"), rows)


def _earlier_table(found: dict[str, Any]) -> str:
    rows = (
        [name + ", from cold" * (kind == "cold"), f"{then:.2f}", f"{now:.2f}", f"{then / now:.2f}"]
        for kind, name, then, now in found["earlier"]
    )
    return _table(("Sweep", "Then, s", "Now, s", "Times as fast"), rows)


def _default_table(found: dict[str, Any]) -> str:
    def cells(model: str, outputs: str, rows: dict[str, Any], peer: str) -> list[str]:
        ours, theirs = rows["auto"], rows[peer]
        measured = [_short(ours["rate"]), f"{ours['error']:.0e}"]
        rival = f"heyoka, {theirs['setting']}" if peer == "heyoka" else theirs["setting"]
        return [model, OUTPUTS[outputs], ours["setting"], *measured, rival, _short(over(rows, peer))]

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


def write_pages(found: dict[str, Any]) -> None:
    machine, runs = found["machine"], found["runs"]
    costs = [over(rows, "taylor") for by_outputs in found["defaults"].values() for rows in by_outputs.values()]
    names = {"million": "1 million", "ten million": "10 million", "one worker": "10 million, one worker"}
    names |= {"trajectories": "1 million with I, H and C on every day", "warm": "1,000"}
    fill = partial(
        Template.substitute,
        commit=EARLIER,
        earlier=_earlier_table(found),
        earlier_targets=_verdicts(earlier_targets(found)),
        events=_event_table(found),
        cold=f"{runs['cold']['auto']:.1f}",
        large_cold=_short(runs["large cold"]),
        measles=_short(found["dynamics"]["map"]["episweep"]),
        machine="{processor}, {cores} cores, {vector bits}-bit vectors, {system}".format_map(machine),
        versions=", ".join(f"{name} {version}" for name, version in machine["versions"].items()),
        defaults=_default_table(found),
        targets=_verdicts([*default_targets(found), *run_targets(found)]),
        language_targets=_verdicts(language_targets(found)),
        place_targets=_verdicts(place_targets(found)),
        places=_place_table(found),
        gradient_targets=_verdicts(gradient_targets(found)),
        chance_targets=_verdicts(chance_targets(found)),
        forecast_targets=_verdicts(forecast_targets(found)),
        formula_targets=_verdicts(formula_targets(found)),
        converged=f"{found['coverage']['converged']:.0%}",
        study_targets=_verdicts([*study_targets(found), *dynamics_targets(found)]),
        draws=_short(found["calibration"]["sampler"]["episweep"]),
        coverage=", ".join(f"{name} {share:.0%}" for name, share in found["calibration"]["coverage"].items()),
        interventions=_intervention_table(found),
        kernel_targets=_verdicts(kernel_targets(found)),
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
    here = Path(__file__).parent
    _figure(found, here / "work-precision.png")
    for name, page in (("performance", here.parent / "docs" / "performance.md"), ("targets", here / "README.md")):
        page.write_text(fill(Template((here / f"{name}.template.md").read_text())))
