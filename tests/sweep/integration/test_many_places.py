"""Models that are too large to unroll, against known values, scipy and dense eigenvalues."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import sweep
from benchmarks.countries import Country
from tests.helpers import contents, killed_midway, output_of, plan_of, start_python


def ring_tables(count, home=0.9, rate=None):
    town = np.arange(count)
    shares = np.repeat([home, (1 - home) / 2, (1 - home) / 2], count)
    links = sparse.csr_array((shares, (np.tile(town, 3), np.r_[town, town + 1, town - 1] % count)))
    links.eliminate_zeros()
    return 1000.0 * (1 + town % 7), 0.3 * (1 + town % 5 / 10) if rate is None else np.full(count, rate), links


def ring(count, home=0.9, rate=None, **tables):
    """Towns on a ring, with ten cases in the first."""
    people, rates, links = ring_tables(count, home, rate)
    model = {
        "groups": {"town": count},
        "infected": ["I"],
        "parameters": {"gamma": 0.1, "N[town]": people, "rate[town]": rates, "M[a in town, b in town]": links},
        "definitions": {"force[town]": "rate[town]*sum(M[town, b]*I[b]/N[b] for b in town)", "ever": "sum(N - S)"},
        "flows": {"S[town] -> I[town]": "force[town]*S[town]", "I[town] -> R[town]": "gamma*I[town]"},
        "initial": {"S[town]": "N[town]", "S[1]": 990, "I[1]": 10},
        "disease_free": {"S[town]": "N[town]"},
    }
    return model | {
        key: new and model.get(key, {}) | new if isinstance(new, dict) else new for key, new in tables.items()
    }


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_a_ring_of_a_thousand_towns():
    outputs = {"trajectories": [], "summaries": ["final_ever", "final_I"]}
    result = sweep.run({"model": ring(1000), "time": {"end": 120}, "outputs": outputs})
    assert plan_of(result)["loops"]
    assert float(result.R0) == pytest.approx(3.9220930884, rel=1e-10)  # where 200 eigenvalues nearly tie
    assert float(result.final_ever) == pytest.approx(127235.96221, rel=1e-7)
    assert result.final_I[[0, 10, 20]].values == pytest.approx([0.34326677, 159.14856840, 36.65375245], rel=1e-6)


@pytest.mark.parametrize(("options", "expected"), [({"home": 1}, 4.2), ({"home": 0, "rate": 0.3}, 3)])
def test_r0_without_links_and_with_eigenvalues_of_both_signs(options, expected):
    assert float(sweep.run(ring(1000, **options)).R0) == pytest.approx(expected, rel=1e-10)


def test_fifty_places_by_four_ages_with_a_dense_table():
    from benchmarks.many_places import scipy_loop

    country = Country.of(50, is_dense=True)
    result = sweep.run(country.scenario(2, sweep={}, outputs={"trajectories": [], "summaries": ["final_R"]}))
    assert float(result.R0) == pytest.approx(radius(country.generations().toarray()), rel=1e-10)
    expected = scipy_loop(country, "DOP853")(np.array([0.45]), 0, 1e-11).reshape(4, 50, 4)[3]
    np.testing.assert_allclose(result.final_R, expected, 1e-6)


@pytest.mark.parametrize(
    ("row", "expected"),
    [("1,2,0.3", "line 4.*twice|twice.*line 4"), ("1,999,0.3", "line 4.*999")],
    ids=["twice", "unknown"],
)
def test_a_bad_row_of_links_is_named(row, expected):
    Path("links.csv").write_text(f"from,to,share\n1,1,0.9\n1,2,0.1\n{row}\n")
    with pytest.raises(sweep.SweepError, match=expected):
        sweep.Model(**ring(150, parameters={"M[a in town, b in town]": {"file": "links.csv", "missing": 0}}))


def test_columns_of_links_go_by_their_titles_and_none_is_guessed():
    table = {"M[k, k]": {"file": "links.csv", "missing": 0}}
    Path("links.csv").write_text("people,to,from\n3,1,2\n1,4,4\n")
    links = sweep.Model(groups={"k": 4}, parameters=table, equations={"x": 0}).parameters
    assert {name: each.value for name, each in links.items() if each.value} == {"M[2,1]": 3, "M[4,4]": 1}
    Path("links.csv").write_text("to,people\na,5\nb,7\n")
    with pytest.raises(sweep.SweepError, match="a column of labels for each group"):
        sweep.Model(groups={"k": ["a", "b"]}, parameters=table, equations={"x": 0})


def test_r0_its_indices_and_rt_with_travel_and_a_state_that_is_not_stated():
    """The infected move, so V is not diagonal, and vaccination leaves the susceptible to be solved for."""
    people, rates, links = ring_tables(150)
    rates = rates * np.random.default_rng(0).uniform(0.8, 1.2, 150)
    flows = {"I[town] -> I[b in town]": "travel*M[town, b]*I[town]", "-> S[town]": "0.01*N[town]"}
    flows |= {"S[town] ->": "(0.01 + v)*S[town]"}
    model = ring(150, parameters={"rate[town]": rates, "travel": 0.5, "v": 0.01}, flows=flows, disease_free={})

    def by_hand(v=0.01, travel=0.5, rates=rates, S=None):
        S, moves = people * 0.01 / (0.01 + v) if S is None else S, travel * links.toarray()
        return radius(
            (rates * S)[:, None] * links.toarray() / people @ np.linalg.inv(np.diag(0.1 + moves.sum(1)) - moves.T)
        )

    outputs = {"trajectories": ["S", "Rt"], "summaries": [], "sensitivity": ["v", "travel", "rate"]}
    result = sweep.run(
        {"model": model, "sweep": {"v": [0.01, 0.02]}, "time": {"end": 60, "save_every": 30}, "outputs": outputs}
    )
    assert result.R0.values == pytest.approx([by_hand(), by_hand(v=0.02)], rel=1e-10)
    first, up, down = result.isel(v=0), np.exp(1e-5), np.exp(-1e-5)
    assert float(first.Rt[-1]) == pytest.approx(by_hand(S=first.S[:, -1].values), rel=1e-10)
    worst = np.arange(150) == first.sensitivity_rate.values.argmax()
    for found, changed in (
        (first.sensitivity_v, lambda x: by_hand(v=0.01 * x)),
        (first.sensitivity_travel, lambda x: by_hand(travel=0.5 * x)),
        (first.sensitivity_rate.max(), lambda x: by_hand(rates=rates * np.where(worst, x, 1))),
    ):
        assert float(found) == pytest.approx(np.log(changed(up) / changed(down)) / 2e-5, rel=1e-5)
    assert by_hand(v=float(sweep.threshold(model, "v", (0, 1)))) == pytest.approx(1, rel=1e-8)
    assert sweep.analyze(model).sensitivity["rate"] == pytest.approx(1)


def test_a_link_that_is_swept_through_0():
    _, rates, links = ring_tables(150)
    result = sweep.run({"model": ring(150), "sweep": {"M[1,2]": [0.5, 0]}, "outputs": {"sensitivity": ["gamma"]}})
    for share, found in zip((0.5, 0), result.R0.values, strict=True):
        links[0, 1] = share
        assert found == pytest.approx(radius(rates[:, None] * links.toarray() / 0.1), rel=1e-10)
    with pytest.raises(sweep.SweepError, match="does not list that link"):
        sweep.run({"model": ring(150), "sweep": {"M[1,50]": [0.5, 0]}})


def test_an_r0_map_over_near_ties():
    country, travel = Country.of(120), np.linspace(0.02, 1, 12)
    result = sweep.run({"model": country.model_with_levers(), "sweep": {"travel": travel}})
    assert result.R0.values == pytest.approx(
        [radius(country.generations(travel=x).toarray()) for x in travel], rel=1e-9
    )


def test_a_sum_over_all_of_many_towns_has_an_r0_and_says_what_it_lacks():
    model = ring(4000, definitions={"force[town]": "rate[town]*sum(I)/sum(N)"})
    people, rates, _ = ring_tables(4000)
    with pytest.warns(sweep.SweepWarning, match="without the checks"):
        assert float(sweep.run(model).R0) == pytest.approx(rates @ people / people.sum() / 0.1, rel=1e-10)


def test_a_stiff_model_of_many_towns():
    people, rates, links = ring_tables(400)
    definitions = {"force[town]": "rate[town]*W[town]"}
    equations = {"W[town]": "1e5*(sum(M[town, b]*I[b]/N[b] for b in town) - W[town])"}
    model = ring(400, definitions=definitions, equations=equations, infected=[], disease_free={})
    result = sweep.run({"model": model, "time": {"end": 60}, "outputs": {"trajectories": [], "summaries": ["final_I"]}})
    assert result.attrs["method"] == "stiff"

    def slopes(t, y):
        S, I, W = y.reshape(3, -1)
        return np.r_[-rates * W * S, rates * W * S - 0.1 * I, 1e5 * (links @ (I / people) - W)]

    start, pattern = np.r_[990, people[1:], 10, np.zeros(799)], sparse.kron(np.ones((3, 3)), links)
    found = solve_ivp(slopes, (0, 60), start, "BDF", rtol=1e-10, atol=1e-13, jac_sparsity=pattern)
    np.testing.assert_allclose(result.final_I, found.y[400:800, -1], 3e-6, 3e-6)


@pytest.mark.long_runs
def test_a_fit_and_a_policy_move_single_entries():
    model, outputs = ring(150), {"trajectories": ["ever"], "summaries": []}
    truth = sweep.run(
        {"model": model, "set": {"rate[2]": 0.5}, "time": {"end": 60, "save_every": 10}, "outputs": outputs}
    )
    observations = {"times": truth.time.values[1:], "values": {"ever": truth.ever.values[1:]}}
    fit = sweep.fit({"model": model, "observations": observations}, free="rate[2]=0.1:1")
    assert fit.parameters["rate[2]"] == pytest.approx(0.5, rel=1e-4)
    requirement = f"final_ever <= {float(truth.ever[-1])}"
    policy = sweep.optimize(model, "rate[2]=0.1:1", minimize="-sum(rate)/N[1]", require=requirement, end=60)
    assert policy.parameters["rate[2]"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    "study",
    [
        lambda model: sweep.bifurcate(model, "gamma", 0.1, 1),
        lambda model: sweep.run({"model": model, "outputs": {"equilibria": True}}),
        lambda model: sweep.run({"model": model, "time": {"end": 9}, "outputs": {"long_run": True}}),
        lambda model: sweep.convert(model, "ring.xml"),
    ],
)
def test_what_needs_a_small_model_says_how_small(study):
    with pytest.raises(sweep.SweepError, match=r"at most 2,000 compartments \(400 with a sparse table\).* has 450"):
        study(ring(150))


LARGE = {"model": ring(2000), "sweep": {"gamma": [0.1, 0.15, 0.2, 0.25]}, "time": {"end": 40, "save_every": 20}}


def test_two_thousand_places_resume_to_the_same_bytes():
    sweep.run(LARGE, "whole.zarr", workers=1, block_size=1)
    assert killed_midway(LARGE, "run.zarr", block_size=1).done < 4
    sweep.run("run.zarr", "run.zarr", workers=2)
    assert contents("run.zarr") == contents("whole.zarr")


UNDER_A_CAP = """
import resource, numpy as np, sweep
from scipy import sparse
links = sparse.csr_array((np.ones(5_010_000), np.tile(np.arange(501), 10_000), np.arange(10_001)*501), (10_000, 10_000))
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
for tables in (
    {"groups": {"k": 10_001}},
    {"equations": {"x[k, j]": 0}},
    {"parameters": {"M[k, k]": links}},
    {"parameters": {"M[k, k]": 1}},
    {"equations": {"x[k]": "sum(exp(x[k]*x[b]) for b in k)"}},
):
    try:
        sweep.Model(**{"groups": {"k": 10_000, "j": 21}, "equations": {"x[k]": 0}} | tables)
    except sweep.SweepError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_sizes_past_the_limits_are_refused_within_a_gigabyte():
    text = output_of(start_python("-c", UNDER_A_CAP, OPENBLAS_NUM_THREADS="1"))
    for limit in (
        "of 10,000 labels",
        "of 200,000",
        "of 5,000,000 links",
        "pass the limit of 5,000,000",
        "is 20,000,000",
    ):
        assert f"limit {limit}" in text or limit in text


def test_the_regions_template_and_its_figures(cli, rough_figures):
    cli("new", "land", "--template", "regions")
    assert "kept as loops" in cli("run", "land.toml", "--sweep", "alarm=0.01,0.02,0.03", "--no-plot").err
    result = sweep.open("land.zarr").load()
    peaks = result.peak_infectious.sel(alarm=0.01).to_series()
    [rows] = sweep.plot(result, "peak_infectious", at={"alarm": 0.01}).axes
    assert [label.get_text() for label in rows.get_yticklabels()] == list(peaks.nlargest(40).index)
    wave = sweep.plot(result, "infectious", at={"alarm": 0.03}).axes[0]
    assert (wave.get_ylabel(), len(wave.get_yticks()), wave.collections[0].get_array().shape) == ("town", 60, (60, 366))
    # A town closes as its own share reaches the alarm.
    people = np.loadtxt("land-towns.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)).sum(axis=1)
    first = result.sel(alarm=0.01)
    days = (first.infectious > 0.01 * people[:, None]).argmax("time")
    assert np.nanmax(np.abs(days - first.first_time_closed - 0.5).where(days > 0)) <= 0.5
    assert "Ashford" in sweep.report(result, where="peak_infectious[Ashford] > 0.02*people[Ashford]").read_text()
