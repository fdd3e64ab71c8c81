"""The long run over a grid, and competing strains."""

import warnings

import numpy as np
import pytest

import sweep
from benchmarks.dynamics import CONVEX, MEASLES, measles_by_scipy
from sweep.integration import recurrence
from sweep.store.flags import Fate
from tests.helpers import edited, meanings, run_flagged, sir


def long_run(model, end, axes=None, time=None, **tables):
    scenario = {"model": model, "sweep": axes or {}, "time": {"end": end} | (time or {}), "outputs": {"long_run": True}}
    return sweep.run(scenario | tables)


def fates(result):
    names = result.long_run.attrs["flag_meanings"].split()
    return [names[code] for code in result.long_run.values.ravel()]


@pytest.mark.parametrize("time", [{}, {"method": "stiff"}, {"method": "rk4"}, {"step": 0.1, "precision": "float32"}])
def test_a_cycle_with_its_period_and_range(time):
    result = long_run(CONVEX, 6000, {"b": [0.1, 0.4, 0.6]}, time)
    assert fates(result) == ["dies_out", "cycle", "steady"]
    found = [float(result[name][1]) for name in ("cycle_period", "cycle_min_I", "cycle_max_I")]
    assert found == pytest.approx([43.035813, 0.03650437, 0.17892201], rel=1e-5 if "step" in time else 2e-6)
    assert np.isnan(result.cycle_period[[0, 2]]).all()
    assert "time" not in result.dims


def test_a_slowly_damped_oscillation_is_never_a_cycle():
    hopf = 0.43881822
    for end in (500, 5000, 50_000):
        assert set(fates(long_run(CONVEX, end, {"b": hopf + np.geomspace(1e-7, 0.05, 40)}))) <= {"steady", "unsettled"}


def test_a_trough_is_not_the_end_of_an_epidemic():
    model = sir(parameters={"mu": 4e-5}, equations={"S": "mu*(N - S) - incidence", "I": "incidence - (gamma + mu)*I"})
    assert fates(long_run(model, 1000, {"beta": [0.05, 0.3]})) == ["dies_out", "unsettled"]
    assert fates(long_run(sir(), 1000, {"beta": [0.05, 0.3]})) == ["dies_out", "dies_out"]


@pytest.mark.long_runs
def test_measles_between_rare_outbreaks_has_not_died_out():
    result = long_run(MEASLES, 200, {"b0": "1200:1400:40"}, set={"b1": 0.3})
    assert "dies_out" not in fates(result)
    assert result.attrs["method"] == "taylor"  # it is strained, but the stiff method needs more steps still


@pytest.mark.long_runs
def test_annual_biennial_and_irregular_measles():
    amplitudes = [0, 0.02, 0.2, 0.28]
    result = long_run(MEASLES, 400, {"b1": amplitudes})
    assert (fates(result), meanings(result)) == (["steady", "cycle", "cycle", "irregular"], ["ok"] * 4)
    np.testing.assert_array_equal([result.cycle_period, result.cycle_multiple], [[np.nan, 1, 2, np.nan]] * 2)
    for amplitude, multiple in zip(amplitudes[1:], (1, 2, None), strict=True):
        years = np.log(measles_by_scipy(1800, amplitude, 400, 1e-8))
        assert next((k for k in range(1, 17) if np.allclose(years[k:], years[:-k], atol=1e-3)), None) == multiple
    scenario = {"model": MEASLES, "set": {"b1": 0.28}, "time": {"end": 400}}
    result, _ = run_flagged(scenario | {"outputs": {"long_run": True, "summaries": ["final_I"]}})
    assert (fates(result), meanings(result)) == (["irregular"], ["too_coarse"])


def test_an_amplitude_of_0_leaves_a_cycle_of_the_models_own():
    model = CONVEX | {"parameters": {"b": 0.4, "v": 40, "a": 0}, "definitions": {"n": "b*(1 + a*sin(t))*S*I*(1 + v*I)"}}
    assert float(long_run(model, 6000, {"a": [0, 0.001]}).cycle_period[0]) == pytest.approx(43.035813)


def test_cycles_of_triggers_and_of_swept_pulses():
    model = {"infected": ["I"], "parameters": {"r": 0.2, "T": 9}, "equations": {"I": "r*I"}, "initial": {"I": 1}}
    changes = [{"when": "I > 8", "set": {"r": -0.1}}, {"when": "I < 2", "set": {"r": 0.2}}]
    result = long_run(model, 1000, change=changes)
    assert [float(result[name]) for name in ("cycle_period", "cycle_min_I", "cycle_max_I")] == pytest.approx(
        [15 * np.log(4), 2, 8]
    )
    model |= {"equations": {"I": "-r*I"}}
    result = long_run(model, 1000, {"T": [3, 7.5]}, change=[{"at": 1, "every": "T", "set": {"I": "I + 1"}}])
    np.testing.assert_allclose(
        [result.cycle_period, result.cycle_max_I], [[3, 7.5], 1 / (1 - np.exp(-0.2 * result["T"]))], rtol=1e-6
    )


def test_groups_and_a_store():
    model = CONVEX | {
        "groups": {"town": ["a", "b"]},
        "parameters": {"b": 0.4, "v": 40, "size[town]": [1, 3]},
        "definitions": {"n[town]": "b*S[town]*I[town]/size[town]*(1 + v*I[town]/size[town])"},
        "equations": {"S[town]": "0.02*(size[town] - S[town]) - n[town]", "I[town]": "n[town] - 0.22*I[town]"},
        "initial": {"S[town]": "0.13*size[town]", "I[town]": "0.08*size[town]"},
        "new_infections": {"I[town]": "n[town]"},
    }
    result = sweep.run({"model": model, "time": {"end": 6000}, "outputs": {"long_run": True}}, "a.zarr")
    np.testing.assert_allclose(result.cycle_max_I, 0.17892201 * np.array([1, 3]), rtol=1e-5)
    assert sweep.run("a.zarr").equals(result)
    assert "1 cycle" in repr(sweep.status("a.zarr"))


def test_sequences_of_the_logistic_map():
    rates = np.array([2.8, 3.2, 3.5, 3.56, 3.835, 3.62, 3.7, 3.99, 2.99999])
    orbit = [np.full(len(rates), 0.3)]
    for _ in range(2000):
        orbit.append(rates * orbit[-1] * (1 - orbit[-1]))
    samples, known, size = np.array(orbit[:-49:-1]), np.full(len(rates), 48), np.ones(len(rates))
    assert recurrence.cycle_lengths(samples, known, known // 3, size).tolist() == [1, 2, 4, 8, 3, 0, 0, 0, 0]
    assert recurrence.is_erratic(samples, known, size).tolist() == [False] * 5 + [True] * 3 + [False]
    ages = np.arange(48)[:, None]
    spirals = 0.999**-ages * np.cos(ages * np.array([np.pi, 2 * np.pi / 3, 1, 2.2]))
    assert not recurrence.cycle_lengths(spirals, known[:4], known[:4] // 3, size[:4]).any()
    assert not recurrence.is_erratic(spirals, known[:4], size[:4]).any()


STRAINS = {
    "infected": ["I1", "J1", "I2", "J2"],
    "strains": {"old": ["I1", "J1"], "new": ["I2", "J2"]},
    "parameters": {"b1": 0.4, "b2": 0.3, "cross": 0.5},
    "definitions": {"f1": "b1*(I1 + J1)", "f2": "b2*(I2 + J2)"},
    "flows": {"-> S": 0.01, "S -> I1": "f1*S", "S -> I2": "f2*S", "R2 -> J1": "cross*f1*R2", "R1 -> J2": "cross*f2*R1"}
    | {"I1 -> R1": "0.1*I1", "J1 -> R": "0.1*J1", "I2 -> R2": "0.15*I2", "J2 -> R": "0.15*J2"}
    | {f"{name} ->": f"0.01*{name}" for name in ("S", "I1", "I2", "J1", "J2", "R1", "R2", "R")},
    "initial": {"S": 0.98, "I1": 0.01, "I2": 0.01},
}


def test_invasion_numbers():
    found = sweep.analyze(STRAINS).strains
    assert found["old"] == pytest.approx({"R0": 3.6363636, "invasion": 2.7348485})
    assert found["new"] == pytest.approx({"R0": 1.875, "invasion": 1.1335227})
    result = sweep.run(STRAINS, sweep={"b1": "0.02:0.6:9", "b2": "0.03:0.6:7", "cross": [0, 0.5]})
    old, new = result.b1 / 0.11, result.b2 / 0.16
    susceptible = 1 / np.maximum(old, 1)
    expected = new * (susceptible + result.cross * (1 - susceptible) * 0.1 / 0.11)
    np.testing.assert_allclose(result.invasion_new, expected.transpose(*result.invasion_new.dims), rtol=1e-9)
    np.testing.assert_allclose(result.R0, np.maximum(result.R0_old, result.R0_new))


def test_the_winner_is_what_a_long_run_leaves():
    from sweep.plots import derived

    axes = {"b1": [0.05, 0.2, 0.6], "b2": [0.1, 0.3, 0.7]}
    result = sweep.run({"model": STRAINS, "sweep": axes, "time": {"end": 2e4}, "outputs": {"trajectories": []}})
    winner = derived.values(result, "winner")
    left = (result.final_I1 > 1e-6) + 2 * (result.final_I2 > 1e-6)
    assert (
        np.take(winner.attrs["categories"], winner.values.astype(int)).tolist()
        == np.take(["none", "old", "new", "old + new"], left).tolist()
    )
    assert len(np.unique(left)) == 4


def test_strains_in_a_closed_population_keep_its_total():
    model = {
        "infected": ["A", "B"],
        "parameters": {"a": 0.3, "b": 0.5},
        "flows": {"S -> A": "a*S*A/100", "S -> B": "b*S*B/100", "A -> S": "0.1*A", "B -> S": "0.1*B"},
        "initial": {"S": 70, "A": 10, "B": 20},
    }
    found = sweep.analyze({"model": model, "strains": {"a": "A", "b": "B"}}).strains
    assert [found[name]["invasion"] for name in "ab"] == pytest.approx([0.6, 1 / 0.6])
    with pytest.raises(sweep.SweepError, match="B is infected, but of no strain"):
        sweep.Model(**model, strains={"a": "A", "b": "A"})
    with pytest.raises(sweep.SweepError, match="B fills even where the strain is absent"):
        sweep.run(model | {"flows": model["flows"] | {"A -> B": "0.01*A"}, "strains": {"a": "A", "b": "B"}})


def test_strains_under_forcing_are_refused_by_name():
    model = STRAINS | {"definitions": STRAINS["definitions"] | {"f1": "b1*(1 + 0.1*sin(t))*(I1 + J1)"}}
    assert "invasion_old" not in run_flagged(model, "[strains] is left out")[0]


def test_thresholds_of_the_dose_and_the_interval_of_pulses():
    model = sir(
        parameters={"N": 1, "p": 0.4, "T": 90},
        equations={"S": "0.002*(1 - S) - incidence", "I": "incidence - 0.102*I"},
        initial={"S": 0.9, "I": 0.001},
        disease_free=None,
    )
    scenario = {"model": model, "change": [{"at": "T", "every": "T", "set": {"S": "(1 - p)*S"}}]}

    def radius(p, T):
        kept = np.exp(-0.002 * T)
        return 0.3 / 0.102 * (1 - p * (1 - kept) / (0.002 * T * (1 - (1 - p) * kept)))

    assert sweep.analyze(scenario).R0 == pytest.approx(radius(0.4, 90)) == pytest.approx(0.78282935)
    assert radius(float(sweep.threshold(scenario, "p", (0, 1))), 90) == pytest.approx(1)
    assert radius(0.4, float(sweep.threshold(scenario, "T", (10, 1000)))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("wave", "method"), [("1", "auto"), ("1 + cos(2*pi*t/365)/2", "auto"), ("1 + cos(t)/2", "rk4")]
)
def test_a_fall_that_the_final_rates_reverse_is_not_dying_out(wave, method):
    model = edited("models/lifted-late", flows={"S -> I": f"beta*({wave})*S*I"})
    for end in (2000, 20_000):  # in which the infected underflow
        lifted = {"d": [0.95 * end, end - 0.1, 2 * end]}
        scenario = {"model": model, "sweep": lifted, "time": {"end": end, "method": method}}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*underflow", sweep.SweepWarning)
            result = sweep.run(scenario | {"outputs": {"long_run": True}})
        assert result.long_run.values.tolist() == [Fate.UNSETTLED, Fate.UNSETTLED, Fate.DIES_OUT]


def test_a_takeover_is_a_new_infection_of_the_strain_that_takes_over():
    shares = np.array([0, 0.5, 0.7, 0.75, 1])
    model = edited("models/superinfection")
    equations = {"A": "b1*(N - A - B)*A/N - s*b2*A*B/N - g1*A", "B": "b2*(N - A - B + s*A)*B/N - g2*B"}
    listed = {"A": "b1*(N - A - B)*A/N", "B": "b2*(N - A - B)*B/N"}
    written_out = model | {"flows": None, "equations": equations, "new_infections": listed, "initial": {"A": 1, "B": 1}}
    for each in (model, written_out):
        result = sweep.run(each, sweep={"s": shares})
        np.testing.assert_allclose(result.invasion_b, 2 * (1 + 2 * shares) / 3, rtol=1e-10)
        np.testing.assert_allclose(result.invasion_a, 0.15 / (0.1 + 0.25 * shares), rtol=1e-10)


FORCES = {"fa": "b1*(A + C)", "fb": "b2*(B + C)"}
CO_INFECTION = {
    "A": "fa*S - s*fb*A - g1*A + g2*C",
    "B": "fb*S - s*fa*B - g2*B + g1*C",
    "C": "s*fb*A + s*fa*B - (g1 + g2)*C",
}
CO_FLOWS = {"S -> A": "fa*S", "S -> B": "fb*S", "A -> C": "s*fb*A", "B -> C": "s*fa*B"}
CO_FLOWS |= {"A -> S": "g1*A", "B -> S": "g2*B", "C -> A": "g2*C", "C -> B": "g1*C"}


@pytest.mark.parametrize("listed", [None, {}, {"C": "s*(fb*A + fa*B)"}], ids=["flows", "unlisted", "listed"])
def test_a_second_infection_is_new_only_for_the_strain_that_brings_it(listed):
    model = {"infected": ["A", "B", "C"], "strains": {"a": ["A", "C"], "b": ["B", "C"]}}
    model |= {"parameters": {"b1": 0.3, "b2": 0.5, "g1": 0.1, "g2": 0.25, "s": 0.5}}
    if listed is None:
        model |= {"definitions": FORCES, "flows": CO_FLOWS, "initial": {"S": 1}}
    else:
        model |= {"definitions": FORCES | {"S": "1 - A - B - C"}, "equations": CO_INFECTION}
        model |= {"new_infections": {"A": "fa*S", "B": "fb*S"} | listed}
    strains = sweep.analyze(model).strains
    # A host keeps a strain for 1/g whatever else it has, and those with the other are s times as susceptible.
    assert strains["a"]["invasion"] == pytest.approx(3 * (1 / 2 + 0.5 / 2))
    assert strains["b"]["invasion"] == pytest.approx(2 * (1 / 3 + 0.5 * 2 / 3))
