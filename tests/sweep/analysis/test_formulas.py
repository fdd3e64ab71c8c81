"""Formulas against published ones and those derived by hand, at values other than the model's own."""

import json
import pickle
import shutil
import subprocess

import numpy as np
import pytest

import sweep
from scenarios import library
from scenarios.language.latex import escaped, latex_of
from sweep.analysis.symbolic import r0
from tests.helpers import IN_CI, by_age, edited, sample_file, sir, value_of

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")

VACCINATED = {
    "infected": ["I"],
    "parameters": {"beta": 0.9, "gamma": 0.1, "mu": 0.01, "phi": 0.2, "theta": 0.02, "sigma": 0.1},
    "equations": {
        "S": "mu - beta*S*I - (mu + phi)*S + gamma*I + theta*V",
        "I": "beta*S*I + sigma*beta*V*I - (mu + gamma)*I",
        "V": "phi*S - sigma*beta*V*I - (mu + theta)*V",
    },
    "initial": {"S": 0.99, "I": 0.01},
    "new_infections": {"I": "beta*S*I + sigma*beta*V*I"},
}


def own_values(model):
    return {name: each.value for name, each in sweep.Model.load(model).parameters.items()}


def other_values(model, seed=1):
    random = np.random.default_rng(seed)
    return {name: (value or 0.2) * random.uniform(0.7, 1) for name, value in own_values(model).items()}


def assert_same(found, expected, values):
    assert value_of(found, values) == pytest.approx(value_of(expected, values), rel=1e-11)


@pytest.fixture(scope="module")
def built_in():
    return {name: sweep.analyze(name, formulas=True) for name in library.builtin("models")}


def test_a_logistic_host():
    model = sample_file("models/logistic-host")
    found, values = sweep.analyze(model).formulas, other_values(model)
    assert found["disease_free"] == {"S": "K", "I": "0", "R": "0"}
    assert_same(found["R0"], "beta*K/(gamma + mu + d)", values)
    values["R0"] = value_of(found["R0"], values)
    by_hand = {"S": "(gamma + mu + d)/beta", "I": "r*(1 - 1/R0)/beta", "R": "gamma*r*(1 - 1/R0)/beta/mu"}
    assert_same(found["endemic"]["state"], by_hand, values)
    assert found["named"]["endemic"]["state"]["I"] == "r*(1 - 1/R0)/beta"
    assert found["named"]["where"] == {"k1": "gamma + mu + d", "R0": "K*beta/k1"}
    assert (found["infected"], found["F"], found["V"]) == (["I"], [["K*beta"]], [["gamma + mu + d"]])
    assert found["indices"]["d"] == "-d/(gamma + mu + d)"
    assert_same(found["jacobian"]["matrix"][0], ["r - 2*r*S/K - beta*I", "-beta*S", "0"], values | {"S": 7, "I": 3})
    assert found["left_out"] == {}


def test_host_and_vector_models():
    rift = edited("models/rift-valley")
    flows = ("S_h -> A_h", "S_h -> I_h", "S_v -> E_v", "-> I_v")
    rift["new_infections"] = {key.split()[-1]: rift["flows"][key] for key in flows}
    for model, expected in ((rift, 2.280443), (sample_file("models/malaria-in-shares"), 1.126664)):
        found, moved = sweep.analyze(model).formula["text"], other_values(model)
        assert value_of(found, own_values(model)) == pytest.approx(expected, abs=1e-6)
        assert value_of(found, moved) == pytest.approx(sweep.analyze(model, moved).R0, rel=1e-10)


def test_vaccination_with_a_backward_bifurcation():
    found, values = sweep.analyze(VACCINATED).formulas, other_values(VACCINATED)
    assert_same(found["R0"], "beta*(mu + theta + sigma*phi)/((mu + gamma)*(mu + theta + phi))", values)
    values["R0"] = value_of(found["R0"], values)
    middle = "beta*(sigma*(gamma + mu + phi - beta) + mu + theta)"
    assert found["endemic"]["variable"] == "I"
    by_hand = ["beta^2*sigma", middle, "(gamma + mu)*(mu + theta + phi)*(1 - R0)"]
    assert_same(found["endemic"]["polynomial"], by_hand, values)
    assert found["named"]["endemic"]["polynomial"][-1].endswith("*(1 - R0)")


@pytest.mark.parametrize(("gamma", "direction"), [(0.12888, "forward"), (0.1289, "backward"), (1, "backward")])
def test_the_centre_manifold_gives_the_slope_of_the_branch(gamma, direction):
    found = sweep.analyze(VACCINATED, {"gamma": gamma}).centre_manifold
    beta, leaving = (gamma + 0.01) * 0.23 / 0.05, gamma + 0.01
    assert (found["direction"], found["parameter"], found["value"]) == (direction, "beta", pytest.approx(beta))
    # From the quadratic's last two terms. On the centre manifold, a I/2 + b (beta - beta*) = 0.
    slope = leaving * 0.23 / beta / (beta * (0.1 * (leaving + 0.2 - beta) + 0.03))
    assert found["b"] == pytest.approx(0.05 / 0.23)
    assert -2 * found["b"] / found["a"] == pytest.approx(slope, rel=1e-6)


def test_the_parameter_of_the_centre_manifold_may_move_the_disease_free_state():
    found = sweep.analyze(VACCINATED, {"beta": 0.4}, along="φ").centre_manifold
    phi = (0.4 * 0.03 - 0.11 * 0.03) / (0.11 - 0.04)
    assert (found["value"], found["b"]) == pytest.approx((phi, 0.4 * 0.03 * (0.1 - 1) / (0.03 + phi) ** 2))
    assert "theta cannot bring R0 to 1" in repr(sweep.analyze(VACCINATED, {"beta": 0.1}, along="theta"))
    with pytest.raises(sweep.SweepError, match=r"along: 'bta' is not a parameter.*Did you mean 'beta'"):
        sweep.analyze(VACCINATED, along="bta")


def wards(v):
    """The infections that one exposed person causes in a wholly susceptible population."""
    home = (1 - v["zeta"]) / (v["alpha"] + v["kappa"] + v["mu_I"] + v["mu"])
    ward, icu = v["omega"] + v["icu"] + v["mu_h"] + v["mu"], v["sigma"] + v["mu_c"] + v["mu"]
    on_ward = (v["zeta"] + v["alpha"] * home) * icu / (ward * icu - v["icu"] * v["sigma"])
    days = v["beta0"] * home + v["beta1"] * on_ward + v["beta2"] * on_ward * v["icu"] / icu
    return (1 - v["eta"]) * v["gamma"] / (v["gamma"] + v["mu"]) * days


def doses(births):
    S = f"{births}/(delta*omega1 + mu)"
    V1 = f"delta*omega1*{S}/(omega2 + mu)"
    return {"S": S, "V1": V1, "V2": f"omega2*{V1}/(omega3 + mu)", "V3": f"omega3*omega2*{V1}/(omega3 + mu)/mu"}


_PHI = "((sigma + mu)*(1 + mu) - (1 - gamma)*sigma)"
_V1 = "alpha*rho*Lambda/(alpha*rho + mu)/(omega + mu)"
PUBLISHED = {
    "sir": ({"S": "N"}, "beta/gamma"),
    "sirs": ({"S": "N"}, "beta/gamma"),
    "seir": ({"S": "N"}, "beta/gamma"),
    "seihcrd": ({"S": "Lambda*N/mu"}, "wards*S/N"),
    "seihcrd-open": ({}, "wards"),
    "seihcrd-vax": (doses("Lambda*N"), "wards*((1 - delta)*S + sigma1*V1 + sigma2*V2 + sigma3*V3)/N"),
    "sv3eir": (
        doses("Pi"),
        "alpha*((1 - delta)*beta*S + sigma1*beta1*V1 + sigma2*beta2*V2 + sigma3*beta3*V3)"
        "/((alpha + mu)*(mu + mu_k + gamma))",
    ),
    "sv2eiir": (
        {"S": "Lambda/(alpha*rho + mu)", "V1": _V1, "V2": f"omega*{_V1}/mu"},
        "((1 - alpha)*kappa*((1 - alpha)*beta*S + gamma1*beta1*V1 + gamma2*beta2*V2)/(sigma + mu + mu0)"
        " + alpha*kappa_v*((1 - alpha)*eta*S + gamma1*eta1*V1 + gamma2*eta2*V2)/(sigma_v + mu + mu_v))"
        "/((1 - alpha)*kappa + alpha*kappa_v + mu)",
    ),
    "vsiqr": ({"S": f"mu*(1 + mu)/{_PHI}", "V": f"sigma*mu/{_PHI}"}, f"alpha*mu*(1 + mu)/({_PHI}*(beta + mu))"),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_formulas_of_the_built_in_models_are_the_published_ones(built_in, name):
    (state, radius), found, values = PUBLISHED[name], built_in[name].formulas, other_values(name)
    assert_same({key: found["disease_free"][key] for key in state}, state, values)
    known = values | value_of(state, values)
    if "wards" in radius:
        known["wards"] = wards(values | {"icu": values.get("delta_c", values["delta"])})
    assert value_of(found["R0"], values) == pytest.approx(value_of(radius, known), rel=1e-11)
    assert value_of(found["R0"], own_values(name)) == pytest.approx(built_in[name].R0, rel=1e-11)
    F, V = (np.array(value_of(found[key], values), float) for key in "FV")
    assert np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max() == pytest.approx(value_of(radius, known))
    for parameter, index in found["indices"].items():
        moved = value_of(found["R0"], values | {parameter: values[parameter] * (1 + 1e-20j)})
        assert value_of(index, values) == pytest.approx(np.angle(moved) * 1e20, abs=1e-11)


def test_the_endemic_states_and_routes_of_the_built_in_models(built_in):
    values = own_values("seihcrd") | {"zeta": 0.5}
    published = {"S": 2.033719093e8, "E": 1.110101174e6, "I": 1.100287796e6, "H": 4.902325516e6, "C": 3.948938851e5}
    state = value_of(built_in["seihcrd"].formulas["endemic"]["state"], values)
    assert {name: state[name] for name in published} == pytest.approx(published, rel=1e-8)
    found = built_in["sv3eir"].formulas["endemic"]
    assert max(np.roots(value_of(found["polynomial"], own_values("sv3eir"))).real) == pytest.approx(4.388223836)
    vax = built_in["seihcrd-vax"]
    assert value_of(vax.formulas["routes"], own_values("seihcrd-vax")) == pytest.approx(vax.contributions)
    for name, degree in {"seihcrd-vax": 4, "sv3eir": 4, "sv2eiir": 3}.items():
        polynomial = built_in[name].formulas["named"]["endemic"]["polynomial"]
        assert (len(polynomial) - 1, polynomial[-1][-8:]) == (degree, "(1 - R0)")
    assert built_in["seihcrd-open"].formulas["conditions"] == ["Lambda - mu"]


def test_what_has_no_formula_is_named(built_in):
    ages, values = built_in["seihcrd-age"], other_values("seihcrd-age")
    assert ages.formulas["left_out"]["R0"] == "it is the largest eigenvalue of a matrix of 4 by 4"
    matrix = value_of(ages.formulas["next_generation"]["matrix"], values)
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(sweep.analyze("seihcrd-age", values).R0)
    assert ages.formulas["disease_free"]["S[65+]"] == "N[65+]*(1 - efficacy*v_old)"
    imported = built_in["seihcrd-kenya"].formulas
    assert imported["left_out"]["disease_free"] == "there is no disease-free equilibrium"
    assert imported["named"]["where"] == {"N": "S + E + I + H + C + R"}
    seasonal = sweep.analyze(sample_file("analysis/seasonal"))
    assert "There is no formula for R0, since the rates or doses are periodic." in repr(seasonal)
    assert built_in["sir"].centre_manifold["direction"] is None


def test_the_time_limit_and_the_check_leave_the_rest(monkeypatch):
    hurried = sweep.analyze(VACCINATED, formulas=True, time_limit=1e-9)
    assert "since it was not finished within the time limit of 1e-09 s" in repr(hurried)
    assert (hurried.formulas["R0"], hurried.centre_manifold["direction"]) == (None, "forward")
    monkeypatch.setattr(r0, "index_of", lambda sums, root, parameter, known: parameter)
    found = sweep.analyze(VACCINATED).formulas
    assert found["left_out"] == {"indices": "what was derived does not agree with the numerical result"}
    assert found["endemic"]


def test_names_for_sums_are_not_those_of_the_model():
    model = sir(parameters={"k1": 0.1, "R0": 2, "beta": "R0*(gamma + k1)", "d": 0.3})
    model["equations"] |= {"I": "incidence - (gamma + k1 + d)*I"}
    named = sweep.analyze(model).formulas["named"]
    values = {"k1": 0.15, "R0": 3, "gamma": 0.2, "d": 0.4}
    assert not named["where"].keys() & values.keys()
    for name, formula in named["where"].items():
        values[name] = value_of(formula, values)
    assert value_of(named["R0"], values) == pytest.approx(3 * 0.35 / 0.75)


def test_groups_delays_and_changes_at_the_start():
    grouped = sweep.analyze(model := by_age())
    matrix = value_of(grouped.formulas["next_generation"]["matrix"], own_values(model))
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(grouped.R0)
    late = sir(parameters={"mu": 0.02, "tau": 4})
    late["equations"] = {
        "S": "mu*(N - S) - incidence",
        "I": "exp(-mu*tau)*beta*S(t - tau)*I(t - tau)/N - (gamma + mu)*I",
    }
    late["new_infections"] = {"I": "exp(-mu*tau)*beta*S(t - tau)*I(t - tau)/N"}
    found, values = sweep.analyze(late).formulas, other_values(late)
    assert_same(found["R0"], "beta*exp(-mu*tau)/(gamma + mu)", values)
    assert_same(found["endemic"]["state"]["S"], "N*(gamma + mu)*exp(mu*tau)/beta", values)
    halved = sweep.analyze(sir(change=[{"at": 0, "set": {"beta": "beta/2"}}]))
    assert halved.formula["text"] == "beta/(2*gamma)"


def test_a_result_is_typeset_pickled_and_given_as_json(built_in):
    found = built_in["vsiqr"]
    assert r"\(\displaystyle R_{0} = \frac{\mu \alpha k_{2}}{k_{1} k_{3}}\)" in found._repr_html_()
    assert r"\frac{dI}{dt} = \mathit{incidence} - (\beta + \mu) I" in sweep.Model.load("vsiqr")._repr_html_()
    again = pickle.loads(pickle.dumps(found))
    assert (again, again.to_latex()) == (found, found.to_latex())
    printed = json.loads(json.dumps(found.to_dict()))
    assert printed["formulas"]["endemic"]["state"]["S"] == "(mu + beta)/alpha"
    assert printed["centre_manifold"]["direction"] == "forward"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - (b - c)", "a - (b - c)"),
        ("-(a + b)*c/d", r"-\frac{(a + b) c}{d}"),
        ("a/b/c*2", r"\frac{a \cdot 2}{b c}"),
        ("(a^2)^3 + (-a)^2 - a^2", r"(a^{2})^{3} + (-a)^{2} - a^{2}"),
        ("a*-b", "a (-b)"),
        ("β₁*mu_h*Lambda*2e-5", r"\beta_{1} \mu_{h} \Lambda \cdot 2 \times 10^{-5}"),
        ("I(t - tau)", r"I(t - \tau)"),
    ],
)
def test_expressions_as_latex(text, expected):
    assert latex_of(text) == expected


HOSTILE = r"50% of $x_1 & {y} #1 \input{/etc/passwd} ~^ <b> Ñandú β₁ 東京 [a]"


@pytest.mark.skipif(not (IN_CI or shutil.which("pdflatex")), reason="there is no TeX")
def test_the_documents_compile(built_in):
    odd = sir(title=HOSTILE, groups={"age": ["<5 & $x$", "65+ %_#"]})
    odd["parameters"] |= {"gamma": {"value": 0.1, "label": HOSTILE, "unit": HOSTILE}, "x_y__z": 1, "Omicron": 2}
    odd["equations"] |= {"W[age]": "(x_y__z if I > 1 and not S < 2 else abs(-Omicron) % 3)*I^2 - W[age]"}
    for name, analysis in (built_in | {"odd": sweep.analyze(odd)}).items():
        analysis.to_latex(f"{name}.tex")
        words = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", f"{name}.tex"]
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
        assert done.returncode == 0, done.stdout[-1500:]
        assert name == "odd" or "Overfull" not in done.stdout, done.stdout[-1500:]
    assert r"\input" not in escaped(HOSTILE)
    with pytest.raises(sweep.SweepError, match="exists"):
        analysis.to_latex("odd.tex")
