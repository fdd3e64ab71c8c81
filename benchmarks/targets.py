"""Each target with what was measured for it: its name, the value, and the sign and size of its bound."""

from itertools import pairwise
from statistics import geometric_mean
from typing import Any

from benchmarks.defaults import FIRST_RELEASE
from benchmarks.interventions import VARIANTS
from benchmarks.policy_models import POLICY
from benchmarks.problems import END, PROBLEMS, SEIHCRD, SIR
from benchmarks.race import DIFFRAX, HEYOKA, NUMBA, OURS, SCIPY, C, best

Target = tuple[str, float, str, float]

OUTPUTS = {"finals": "final states", "peaks": "peaks and finals", "daily": "daily values"}
_METHODS = ("rk4", "taylor", "adaptive", "stiff")
_TRAJECTORY_BYTES = 10**6 * 3 * (END + 1) * 8


def over(rows: dict[str, Any], *names: str) -> float:
    """The default's throughput over that of the fastest of some others."""
    return rows["auto"]["rate"] / max(rows[name]["rate"] for name in names if name in rows)


def default_targets(found: dict[str, Any]) -> list[Target]:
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
    for outputs, bound in (("finals", 2), ("peaks", 3), ("daily", 3)):
        ratios = [over(by_outputs[outputs], "heyoka") for by_outputs in found["defaults"].values()]
        targets.append((f"÷ heyoka, {OUTPUTS[outputs]}, least of four models", min(ratios), "≥", bound))
        if outputs == "finals":
            targets.append(("The same, geometric mean", geometric_mean(ratios), "≥", 2.5))
    for name, rows in found["stiff"].items():
        targets.append((f"{name} ÷ {rows['compiled']['setting'].partition(',')[0]}", over(rows, "compiled"), "≥", 20))
        targets.append((f"{name} ÷ scipy loop", over(rows, "scipy"), "≥", 100))
    return [
        *targets,
        ("`auto` ÷ the best named method, least of all", min(over(rows, *_METHODS) for rows in contests), "≥", 0.9),
        (f"A model with `exp` and a power ÷ {FIRST_RELEASE}", over(found["elementary"], FIRST_RELEASE), "≥", 3),
        ("Cold start ÷ that of RK4", runs["cold"]["auto"] / runs["cold"]["rk4"], "≤", 2),
        ("Periodic R0 map ÷ scipy loop", found["periodic"]["episweep"] / found["periodic"]["scipy"], "≥", 100),
        ("CSV export ÷ `DataFrame.to_csv`", runs["csv"]["pandas"] / runs["csv"]["episweep"], "≥", 5),
    ]


def language_targets(found: dict[str, Any]) -> list[Target]:
    measured = found["language"]
    grouped, (smaller, larger) = measured["grouped"], measured["compile"].values()
    targets: list[Target] = [
        ("64 equations with groups ÷ written out", round(grouped["grouped"] / grouped["written"], 2), "≥", 1),
        ("384 equations: 1,024 scenarios from cold to result, s", found["runs"]["large cold"], "≤", 60),
        ("384 equations ÷ heyoka, final states", over(measured["heyoka"], "heyoka"), "≥", 2),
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
    for model, rows in found["interventions"].items():
        rates = rows["rates"]["peaks"]
        targets.append((f"{model} with a swept trigger ÷ without", rates["trigger"] / rates["plain"], "≥", 0.5))
        targets.append((f"{model} with an input of 365 knots ÷ without", rates["input"] / rates["plain"], "≥", 0.5))
    return targets


def place_targets(found: dict[str, Any]) -> list[Target]:
    measured = found["places"]
    runs, compiling, growth = measured["runs"], measured["compile"], measured["growth"]
    maps = {"scaled": "over β and η", "reshaped": "over closed schools and travel"}
    return [
        (
            "100 places, 16 scenarios: time from cold ÷ `seihcrd`",
            runs["100"]["seconds"] / runs["seihcrd"]["seconds"],
            "≤",
            3,
        ),
        ("Compiling 5,000 places ÷ 100", compiling["5000"] / compiling["100"], "≤", 1.5),
        *(
            (
                f"Time for a scenario, {int(more):,} places ÷ {fewer}",
                growth[more]["seconds"] / growth[fewer]["seconds"],
                "≤",
                13,
            )
            for fewer, more in pairwise(growth)
        ),
        ("600 places ÷ diffrax", over(measured["sparse"], "diffrax"), "≥", 3),
        ("600 places ÷ scipy with sparse matrices", over(measured["sparse"], "scipy"), "≥", 20),
        ("400 places with a dense matrix ÷ diffrax", over(measured["dense"], "diffrax"), "≥", 1),
        *(
            (f"R0 map of 600 places {maps[name]} ÷ `eigs`", rates["episweep"] / rates["eigs"], "≥", 5)
            for name, rates in measured["r0"].items()
        ),
        ("Peak memory for 5,000 places with summaries, MB", runs["5000"]["bytes"] / 1e6, "≤", 1000),
    ]


def study_targets(found: dict[str, Any]) -> list[Target]:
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


def dynamics_targets(found: dict[str, Any]) -> list[Target]:
    diagrams, costs, rates = (found["dynamics"][key] for key in ("diagrams", "costs", "map"))
    return [
        ("Time for a two-parameter diagram ÷ a one-parameter one", diagrams["two"] / diagrams["one"], "≤", 5),
        *((f"Time with `long_run` ÷ without, {model}", cost, "≤", 1.5) for model, cost in costs.items()),
        ("`long_run` of measles, 200 × 200 ÷ scipy loop", rates["episweep"] / rates["scipy"], "≥", 200),
    ]


def earlier_targets(found: dict[str, Any]) -> list[Target]:
    gains = {name: then / now for kind, name, then, now in found["earlier"] if kind == "rate"}
    cold = {name: now / then for kind, name, then, now in found["earlier"] if kind == "cold"}
    finals = geometric_mean(gains[f"{problem.name}, finals"] for problem in PROBLEMS)
    with_changes = {
        f"{problem.name}, {name}": bound
        for name, bound in zip(VARIANTS.values(), (2, 3, 1.5), strict=True)
        for problem in (SIR, SEIHCRD)
    }
    return [
        ("`policy-grid`", gains["policy-grid"], "≥", 1.3),
        ("Final states, geometric mean of four models", finals, "≥", 1.5),
        *((name, gains[name], "≥", bound) for name, bound in with_changes.items()),
        (f"{POLICY.name}: time from cold ÷ what it was", cold[POLICY.name], "≤", 0.25),
        ("The least of all the rows below", min(gains.values()), "≥", 1),
        ("Time from cold ÷ what it was, the most of all", max(cold.values()), "≤", 1.5),
    ]


def gradient_targets(found: dict[str, Any]) -> list[Target]:
    fits, petab = found["large fits"], found["petab"]
    gradient, samplers, ridge = fits["gradient"], fits["samplers"], fits["ridge"]
    targets: list[Target] = [
        ("Gradient by 50 parameters ÷ plain run, time for 64", gradient["episweep"] / gradient["plain"], "≤", 6),
        ("The same for 16,384", gradient["large"], "≤", 6),
        ("Gradient by 50 parameters ÷ diffrax, rate for 64", gradient["diffrax"] / gradient["episweep"], "≥", 10),
        (
            "26 knots: effective draws ÷ NumPyro, least of three",
            min(x["episweep"] / x["numpyro"] for x in samplers),
            "≥",
            10,
        ),
        ("The same: R-hat, the most", max(x["r_hat"] for x in samplers), "≤", 1.01),
        ("A ridge: time to converge ÷ a best fit by evolution", ridge["draws"] / ridge["best"], "≤", 10),
        ("Truth within the 95% intervals of the draws, %", 100 * found["coverage"]["draws"], "≥", 90),
        ("The same", 100 * found["coverage"]["draws"], "≤", 98),
        ("Truth within those of the best fit, %", 100 * found["coverage"]["wald"], "≥", 90),
        ("PEtab, a whole fit ÷ one good start of pyPESTO, rate", petab["pypesto"] / petab["episweep"], "≥", 10),
    ]
    for name, row in found["controls"].items():
        targets.append((f"Control, {name.lower()}: error", row["error"], "≤", 1e-4))
        targets.append(("The same: rate ÷ CasADi", row["casadi"] / row["episweep"], "≥", 1))
    return targets


def chance_targets(found: dict[str, Any]) -> list[Target]:
    random, delays, targets = found["random"], found["delays"], list[Target]()
    for people, rates in random["binomial"].items():
        targets.append((f"`binomial`, {people} people ÷ scalar C", rates["episweep"] / rates["c"], "≥", 3))
        targets.append(("The same ÷ NumPy", rates["episweep"] / rates["numpy"], "≥", 7))
    exact, (fewer, more), (shorter, longer) = random["exact"], random["memory"], delays["memory"]
    fastest_peer = max(exact["rebop"], exact["gillespy2"])
    return [
        *targets,
        ("`exact`, 10,000 people ÷ the faster of rebop and GillesPy2", exact["episweep"] / fastest_peer, "≥", 2),
        ("Peak memory for 20 million runs ÷ 4 million", more / fewer, "≤", 1.2),
        ("A swept delay ÷ jitcdde", delays["episweep"] / delays["jitcdde"], "≥", 50),
        ("The same: our error", delays["error"], "≤", 1e-6),
        ("Peak memory for a run with a delay that is 100 times as long", longer / shorter, "≤", 1.2),
    ]


def formula_targets(found: dict[str, Any]) -> list[Target]:
    costs = {name: own["all"] / own["plain"] for name, own in found["formulas"].items()}
    changes = {name: own["plain"] / own["earlier"] for name, own in found["formulas"].items()}
    dearest, slowest = (max(each, key=each.__getitem__) for each in (costs, changes))
    return [
        (f"Every formula ÷ a plain `sweep analyze`, time, at worst ({dearest})", costs[dearest], "≤", 10),
        (f"A plain `sweep analyze` ÷ that of 8c3aa79, time, at worst ({slowest})", changes[slowest], "≤", 1),
    ]


def forecast_targets(found: dict[str, Any]) -> list[Target]:
    own = found["forecasts"]
    run, compare = own["comparing"]["run"], own["comparing"]["compare"]
    return [
        ("Comparing 10 cases by 100,000 draws ÷ their sweep, time", compare["call"] / run["call"], "≤", 0.2),
        ("The same as commands, with their imports", compare["command"] / run["command"], "≤", 0.2),
        ("Peak memory of the comparison, MB", compare["bytes"] / 1e6, "≤", 300),
        *((f"A forecast ÷ its draws, time, {name}", share, "≤", 0.1) for name, share in own["added"].items()),
        ("Held-out counts within the 95% intervals, %", 100 * own["coverage_95"], "≥", 90),
        ("The same", 100 * own["coverage_95"], "≤", 98),
        ("Within the 50% intervals, %", 100 * own["coverage_50"], "≥", 42),
        ("The same", 100 * own["coverage_50"], "≤", 58),
    ]


def kernel_targets(found: dict[str, Any]) -> list[Target]:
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


def run_targets(found: dict[str, Any]) -> list[Target]:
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
