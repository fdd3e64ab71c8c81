"""The built-in models against reference values, and against equations typed out separately and solved by DOP853."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from benchmarks.problems import SEIHCRD, tight
from scenarios import library
from tests.helpers import run_flagged

LOW = {"alpha": 0.001, "beta": 0.007, "beta1": 0.005, "beta2": 0.002, "beta3": 0.01}
STUDY = {"eta": 0.09, "zeta": 0.5}


def wards(E, I, H, C, mu=0.00625, recovery=0.05):
    return (
        0.9 * 0.37 * E - (0.13 + recovery + 0.0004 + mu) * I,
        0.13 * I + 0.1 * 0.37 * E + 0.037 * C - (0.064 + 0.0035 + 0.0003 + mu) * H,
        0.0035 * H - (0.037 + 0.0002 + mu) * C,
    )


def vax(t, y, delta=0.1):
    S, V1, V2, V3, E, I, H, C, R, _ = y
    f, mu = 0.91 * (0.15 * I + 0.09 * H + 0.009 * C) / 2.702e8, 0.00625
    return (
        mu * 2.702e8 - (1 - delta) * f * S - delta * 0.022 * S - mu * S,
        delta * 0.022 * S - 0.447 * f * V1 - (0.0071 + mu) * V1,
        0.0071 * V1 - 0.22 * f * V2 - (0.0056 + mu) * V2,
        0.0056 * V2 - 0.8 * f * V3 - mu * V3,
        f * ((1 - delta) * S + 0.447 * V1 + 0.22 * V2 + 0.8 * V3) - (0.37 + mu) * E,
        *wards(E, I, H, C),
        0.05 * I + 0.064 * H - mu * R,
        0.0004 * I + 0.0003 * H + 0.0002 * C,
    )


def kenya(t, y):
    S, E, I, H, C, _, _ = y
    new = 0.91 * (0.15 * I + 0.09 * H + 0.009 * C) / sum(y[:6]) * S
    dI, dH, dC = wards(E, I, H, C, mu=0, recovery=0)
    return 990 - new, new - 0.42 * E, 10 + dI, dH, dC, 0.05 * E + 0.064 * H, 0.0004 * I + 0.0003 * H + 0.0002 * C


def sv3eir(t, y):
    S, V1, V2, V3, E, I, R = y
    new = np.array([0.89 * 0.05 * S, 0.447 * 0.03 * V1, 0.22 * 0.02 * V2, 0.8 * 0.06 * V3]) * I
    return (
        0.67 - new[0] - (0.11 * 0.022 + 0.013) * S,
        0.11 * 0.022 * S - new[1] - 0.0201 * V1,
        0.0071 * V1 - new[2] - 0.0186 * V2,
        0.0056 * V2 - new[3] - 0.013 * V3,
        new.sum() - 0.049 * E,
        0.036 * E - 0.105 * I,
        0.09 * I - 0.013 * R,
    )


def sv2eiir(t, y, a=0.6125):
    S, V1, V2, E, I, Iv, R = y
    new = np.array([(1 - a) * 0.007 * S, 0.447 * 0.005 * V1, 0.22 * 0.002 * V2]) * (I + Iv)
    return (
        0.0073 - new[0] - (a * 0.0222 + 0.012) * S,
        a * 0.0222 * S - new[1] - 0.0191 * V1,
        0.0071 * V1 - new[2] - 0.012 * V2,
        new.sum() - ((1 - a) * 0.087 + a * 0.05 + 0.012) * E,
        (1 - a) * 0.087 * E - 0.232 * I,
        a * 0.05 * E - 0.722 * Iv,
        0.05 * I + 0.67 * Iv - 0.012 * R,
    )


def vsiqr(t, y):
    V, S, I, Q, R = y
    return (
        0.35 * S - 1.014 * V,
        0.014 + 0.43 * V - 0.364 * S - 73 * S * I,
        73 * S * I - 25.564 * I,
        25.55 * I - 21.914 * Q,
        21.9 * Q + 0.57 * V - 0.014 * R,
    )


def sirs(t, y, w=0.01):
    new = 0.3e-6 * y[0] * y[1]
    return w * y[2] - new, new - 0.1 * y[1], 0.1 * y[1] - w * y[2]


def seir(t, y):
    new = 0.3e-6 * y[0] * y[2]
    return -new, new - 0.2 * y[1], 0.2 * y[1] - 0.1 * y[2], 0.1 * y[2]


BY_HAND = {
    "seihcrd": (lambda t, y: np.delete(vax(t, np.insert(y, 1, [0, 0, 0]), 0), [1, 2, 3]), SEIHCRD.start),
    "seihcrd-open": (lambda t, y: SEIHCRD.rates(t, y, 0.09, 0.1, math.cos), SEIHCRD.start),
    "seihcrd-kenya": (kenya, SEIHCRD.start),
    "seihcrd-vax": (vax, np.insert(SEIHCRD.start, 1, [0, 0, 0])),
    "sv3eir": (sv3eir, [0.598, 0.143, 0.102, 0.066, 0.015, 0.017, 0.061]),
    "sv2eiir": (sv2eiir, [0.06124993, 0.17481647, 0.10077476, 0.00298117, 0.00384559, 0.00100616, 0.00449632]),
    "vsiqr": (vsiqr, [0.27, 1, 0.0154, 0.0154, 0.0147]),
    "sir": (lambda t, y: sirs(t, y, 0), [999990, 10, 0]),
    "sirs": (sirs, [999990, 10, 0]),
    "seir": (seir, [999990, 0, 10, 0]),
}


@pytest.mark.filterwarnings("ignore:seihcrd-kenya")
@pytest.mark.parametrize("name", [name for name in library.builtin("models") if name != "seihcrd-age"])
def test_trajectories_agree_with_dop853_to_the_tolerance(name):
    rates, start = BY_HAND[name]
    result = sweep.run(name, end=5 if name == "vsiqr" else 365)
    reference = tight(rates, start, result.time.values)
    ours = np.array([result[state] for state in sweep.Model.load(name).compartments])
    floor = min(1, *filter(None, start))
    assert np.max(np.abs(ours - reference) / (np.abs(reference) + floor)) < 1e-6
    assert result.status == 0


def test_the_age_model_agrees_with_scipy_through_its_lockdowns():
    people, immune = np.array([2.4e6, 2.6e6, 3.2e6, 1.8e6]), np.array([0.54, 0, 0, 0])
    contacts = np.array([[8, 2.6, 2.4, 0.45], [2.4, 5.5, 3.2, 0.63], [1.8, 2.6, 4.5, 0.9], [0.6, 0.91, 1.6, 2.2]])
    severe, critical, fatal = np.array([[0.002, 0.01, 0.04, 0.15], [0.05, 0.08, 0.2, 0.3], [0.1, 0.15, 0.3, 0.55]])

    def rates(t, y, eta):
        S, E, I, H, C, _ = y.reshape(6, 4)
        new, admitted, moved = (1 - eta) * 0.04 * S * (contacts @ (I / people)), 0.2 * severe * I, 0.125 * critical * H
        return np.concatenate(
            [-new, new - 0.3 * E, 0.3 * E - 0.2 * I, admitted - 0.125 * H, moved - 0.1 * C, 0.1 * fatal * C]
        )

    def flip(t, y, eta):
        return y[16:20].sum() - (225 if eta else 450)

    flip.terminal = True
    time, state, eta, flips = 0, np.concatenate([(1 - immune) * people - 25, [25] * 4, [0] * 16]), 0, -1
    while time < 365:
        found = solve_ivp(rates, (time, 365), state, "DOP853", events=flip, args=[eta], rtol=1e-12, atol=1e-12)
        time, state, eta, flips = found.t[-1], found.y[:, -1], 0.7 - eta, flips + 1
    assert flips > 2
    np.testing.assert_allclose(sweep.run("seihcrd-age", end=365).final_D, state[20:], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "values", "expected"),
    [
        ("seihcrd", {"eta": 0.5, "zeta": 0.1}, 0.8118562506),
        ("seihcrd", STUDY, 1.328600399),
        ("seihcrd-open", STUDY, 1.328600399),
        ("seihcrd-vax", STUDY | {"delta": 0}, 1.328600399),
        ("seihcrd-vax", {"delta": 0.1, "eta": 0.09, "zeta": 0.1}, 1.165188646),
        ("seihcrd-vax", {"delta": 0.31, "eta": 0.09, "zeta": 0.1}, 0.8514843456),
        ("seihcrd-vax", {"delta": 0.1, "eta": 0.2, "zeta": 0.5}, 0.9210616302),
        ("sv3eir", LOW | {"delta": 0.31}, 0.1400846323),
        ("sv3eir", LOW | {"delta": 0.1}, 0.2011136972),
        ("sv3eir", LOW | {"delta": 0.05}, 0.2215391627),
        ("sv3eir", {}, 14.37030164),
        ("sv3eir", {"delta": 0.085}, 15.09764178),
        ("sv3eir", {"delta": 0.048}, 16.27856565),
        ("sv3eir", {"alpha": 0.002, "delta": 0.9}, 0.716932511),
        ("sv3eir", {"alpha": 0.002, "delta": 0.8}, 0.837555459),
        ("sv3eir", {"alpha": 0.002, "delta": 0.5}, 1.332109546),
        ("sv3eir", {"alpha": 0.002, "delta": 0.3}, 1.846849514),
        ("sv2eiir", {}, 0.003148219005),
        ("sv2eiir", {"alpha": 0.4125}, 0.005444153010),
        ("sv2eiir", {"alpha": 0.2125}, 0.009104017442),
        ("sv2eiir", {"alpha": 0.0125}, 0.015563265652),
        ("vsiqr", {}, 0.1854461542),
        *((name, {}, 3) for name in ("sir", "seir", "sirs")),
    ],
)
def test_r0(model, values, expected):
    assert float(sweep.run(model, set=values).R0) == pytest.approx(expected, rel=1e-9)


def test_r0_with_the_misprinted_sigma():
    cases = {"a": {"eta": 0.5, "zeta": 0.1}, "b": STUDY}
    radius = sweep.run({"model": "seihcrd", "set": {"sigma": 0.027}, "cases": cases}).R0
    assert radius.values == pytest.approx([0.811949, 1.328797], abs=5e-7)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("seihcrd", [1.77372204e6, 8.26156425e6, 6.20252738e5]),
        ("seihcrd-open", [1.77895510e6, 8.28639355e6, 6.21564093e5]),
    ],
)
def test_day_365(model, expected):
    result = sweep.run({"model": model, "set": STUDY, "time": {"end": 365, "tolerance": 1e-10}})
    assert [float(result[name].sel(time=365)) for name in "IHD"] == pytest.approx(expected, rel=5e-9)


def test_the_hospital_peak():
    outputs = {"trajectories": [], "summaries": ["peak_H", "peak_time_H"]}
    result = sweep.run({"model": "seihcrd", "set": STUDY, "time": {"end": 365, "tolerance": 1e-10}, "outputs": outputs})
    assert float(result.peak_H) == pytest.approx(9.22444833e6, rel=1e-9)
    assert float(result.peak_time_H) == pytest.approx(315.238, abs=5e-4)


def printed(text):
    """A value, to half a unit in its last printed place."""
    return pytest.approx(float(text), abs=0.5 * 10.0 ** -len(text.partition(".")[2]) if "." in text else 1e-9)


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        (LOW | {"delta": 0.31}, "33.804238 11.469896 4.378294 1.886034 0 0"),
        (LOW | {"delta": 0.1}, "44.078947 4.824561 1.841634 0.793319 0 0"),
        (LOW | {"delta": 0.05}, "47.5177305 2.600473 0.992654 0.427605 0 0"),
        ({"delta": 0.11}, "3.179938 0.0974773 0.0182570 0.00045717 12.798986 4.388223836"),
        ({"delta": 0.085}, "3.100690 0.0733238 0.0137175 0.00034277 12.827654 4.398053"),
        ({"delta": 0.048}, "2.990352 0.0398406 0.0074416 0.00018541 12.867517 4.411720"),
        ({"alpha": 0.002, "delta": 0.9}, "0"),
        ({"alpha": 0.002, "delta": 0.8}, "0"),
        ({"alpha": 0.002, "delta": 0.5}, "0.206432"),
        ({"alpha": 0.002, "delta": 0.3}, "0.403013"),
    ],
)
def test_sv3eir_tends_to_its_stable_equilibrium(values, limits):
    expected = dict(zip(["I", "E", "V3", "V2", "V1", "S"], map(printed, reversed(limits.split())), strict=False))
    result = sweep.run({"model": "sv3eir", "set": values, "time": {"end": 20_000}, "outputs": {"trajectories": []}})
    [stable] = [each for each in sweep.analyze("sv3eir", values).equilibria if each.stable]
    assert {name: float(result[f"final_{name}"]) for name in expected} == expected
    assert {name: stable.state[name] for name in expected} == expected


def test_seihcrd_indices_equilibria_and_coefficients():
    found, controlled = sweep.analyze("seihcrd", STUDY), sweep.analyze("seihcrd", {"eta": 0.5, "zeta": 0.1})
    indices = {"eta": -0.0989010989, "zeta": -0.1401643950, "delta": 0.0004961381, "Lambda": 1, "mu": -1.105079262}
    indices |= {"beta0": 0.2706484214, "beta1": 0.7235234270, "beta2": 0.0058281519, "gamma": 0.0166112960}
    indices |= {"alpha": -0.0976232055, "kappa": -0.1527142238, "omega": -0.6568001727, "sigma": -0.0004224880}
    indices |= {"mu_I": -0.0012217138, "mu_h": -0.0030787508, "mu_c": -0.0001676175, "N": 0}
    assert found.sensitivity == pytest.approx(indices, abs=1e-9)
    assert list(found.contributions) == ["I", "H", "C"]
    assert sum(found.contributions.values()) == pytest.approx(found.R0)
    (free, endemic), [safe] = found.equilibria, controlled.equilibria
    assert (free.stable, endemic.stable, safe.stable) == (False, True, True)
    published = [2.033719093e8, 1.110101174e6, 1.100287796e6, 4.902325516e6, 3.948938851e5]
    assert [endemic.state[name] for name in "SEIHC"] == pytest.approx(published, rel=1e-9)
    assert safe.infected_polynomial == pytest.approx([0.68040, 0.1128157850, 0.004723587814, 4.080071006e-5], rel=1e-8)
    assert free.infected_polynomial == pytest.approx([0.68040, 0.09905178500, 0.00156137263, -7.12600321e-5], rel=1e-8)
    assert min(endemic.hurwitz) > 0 > min(free.hurwitz)


@pytest.mark.parametrize(
    ("model", "values", "state"),
    [
        ("sv2eiir", {}, {"S": "0.2852", "V1": "0.203", "V2": "0.1201"}),
        ("sv2eiir", {"alpha": 0.4125}, {"S": "0.345", "V1": "0.1654", "V2": "0.0979"}),
        ("vsiqr", {}, {"V": "0.02241578", "S": "0.06494172", "R": "0.91264250"}),
    ],
)
def test_disease_free_states(model, values, state):
    [free] = sweep.analyze(model, values).equilibria
    assert free.stable
    assert {name: free.state[name] for name in state} == {name: printed(text) for name, text in state.items()}


def test_vsiqr_above_threshold():
    found = sweep.analyze("vsiqr", {"alpha": 730})
    state = found.equilibria[1].state
    assert [state["S"], state["I"]] == pytest.approx([25.564 / 730, 0.014 * (1 - 1 / 1.854461542) / 25.564], rel=1e-9)


@pytest.mark.parametrize(
    ("model", "values", "parameter", "expected"),
    [
        ("seihcrd", {"zeta": 0.5}, "eta", 0.3150686992),
        ("sv3eir", {"alpha": 0.002}, "delta", 0.6847700253),
        ("seihcrd-vax", {}, "δ", 0.1878430331),
    ],
)
def test_thresholds(model, values, parameter, expected):
    assert float(sweep.threshold(model, parameter, set=values)) == pytest.approx(expected, abs=5e-11)
    [point] = sweep.bifurcate(model, parameter, 0, 1, values).points
    assert (point.kind, point.direction, point.value) == (
        "transcritical",
        "forward",
        pytest.approx(expected, abs=1e-10),
    )


@pytest.mark.parametrize(
    ("model", "values", "reason"), [("seihcrd-kenya", {}, "imported"), ("seihcrd-open", {"Lambda": 0.007}, "dS/dt is")]
)
def test_without_a_disease_free_equilibrium_there_are_trajectories_and_an_explanation(model, values, reason):
    for ask in (sweep.analyze, sweep.run):
        with pytest.raises(sweep.SweepError, match=f"no disease-free equilibrium.*{reason}"):
            ask(model, set=values)
    result, _ = run_flagged(model, reason, set=values, end=10)
    assert "R0" not in result
    assert result.status == 0


def test_the_scaled_errors_against_indonesia():
    pairs = [(0.2, 0.9), (0.55, 0.2), (0.9, 0.55), (0.51921, 0.13523)]
    cases = {str(pair): dict(zip(("eta", "zeta"), pair, strict=True)) for pair in pairs}
    result = sweep.run(sweep.Scenario.load("indonesia-2021").to_dict() | {"sweep": {}, "cases": cases})
    assert result.misfit.values == pytest.approx([0.917646, 0.245934, 0.618531, 0.220278], abs=5e-7)
    assert result.R0.values[:3] == pytest.approx([1.037031, 0.712253, 0.143954], abs=5e-7)
