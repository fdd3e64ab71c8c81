import json
from pathlib import Path
from types import SimpleNamespace

import pytest

import sweep
from sweep.integration.solver import Solver
from tests.helpers import output_of, start_python

pytestmark = pytest.mark.usefixtures("rough_figures")


def test_a_newcomer_s_first_minutes(cli):
    assert "policy-grid" in cli("list").out
    cli("new", "flu")
    assert "would be overwritten" in cli("new", "flu", code=2).err
    assert "dS/dt = -incidence + w·R" in cli("show", "flu.toml").out
    assert "2,116 = 46 beta × 46 eta" in cli("run", "flu.toml", "--dry-run").out
    assert not Path("flu.zarr").exists()
    Path("flu.png").write_text("a picture of my own")
    done = cli("run", "flu.toml")
    for expected in ("Blocks", "Disk", "Memory", "estimated error", "scenarios/s", "left"):
        assert expected in done.err
    for expected in ("0.05 to 5", "below 1 in", "Flagged    none", "flu.zarr", "flu-2.png"):
        assert expected in done.out
    assert Path("flu.png").read_text() == "a picture of my own"
    assert "2,116 are done already" in cli("run", "flu.toml", "--no-plot").err
    assert "parameters.w" in cli("run", "flu.toml", "--set", "w=0.1", code=2).err
    assert cli("plot", "flu.zarr", "--var", "peak_I", "-x", "η", "--at", "beta=0.3").out == "flu-peak_I.png\n"
    assert "2,116 of 2,116" in cli("status", "flu.zarr", "--verify").out
    assert cli("export", "flu.zarr", "--var", "R0").out == "flu.csv\n"


def test_flags_amend_a_scenario(cli):
    cli(
        "run",
        "policy-grid",
        "--set",
        "δ=0.31",
        "--sweep",
        "eta=0.09,0.5",
        "--sweep",
        "zeta=0.01:1:3:log",
        "--end",
        5,
        "-o",
        "a.zarr",
    )
    result = sweep.open("a.zarr")
    assert result.R0.dims == ("eta", "zeta")
    assert float(result.R0.sel(eta=0.09, zeta=0.1)) == pytest.approx(0.8514843456)


def test_json_is_one_object_and_nothing_else(cli):
    analysis = json.loads(cli("analyze", "sirs", "--set", "beta=0.4", "--json").out)
    assert (analysis["R0"], analysis["sensitivity"]["gamma"]) == pytest.approx((4, -1))
    assert [(each["kind"], each["stable"]) for each in analysis["equilibria"]] == [
        ("disease-free", False),
        ("endemic", True),
    ]
    assert analysis["equilibria"][0]["eigenvalues"][0] == pytest.approx([0.3, 0])
    [point] = json.loads(cli("bifurcate", "sirs", "beta", 0.05, 0.3, "--json").out)["points"]
    assert (point["kind"], point["value"], point["state"]["S"]) == ("transcritical", pytest.approx(0.1), 1e6)
    found = json.loads(cli("threshold", "sir", "beta", "--between", "0:0.15", "--sweep", "gamma=0.1,0.2", "--json").out)
    assert found["threshold"] == [pytest.approx(0.1), None]
    found = json.loads(cli("sensitivity", "sir", "--vary", "beta=0.1:0.5", "--vary", "N=100:200", "--json").out)
    assert found["indices"]["ST"] == pytest.approx({"beta": 1, "N": 0}, abs=0.01)
    found = json.loads(cli("fit", "indonesia-2021", "indonesia-2021.csv", "--free", "eta=0.3:0.7,zeta", "--json").out)
    assert found["intervals"]["eta"][0] < found["parameters"]["eta"] < found["intervals"]["eta"][1]
    assert found["loss"] == pytest.approx(0.220278, abs=5e-7)
    assert not list(Path().iterdir())


def test_bench(cli, monkeypatch):
    solve, elapsed = Solver.solve, [0.0]

    def a_millisecond_each(solver, points, plan):
        elapsed[0] += points.count / 1000
        return solve(solver, points, plan)

    monkeypatch.setattr(Solver, "solve", a_millisecond_each)
    monkeypatch.setattr("sweep.studies.bench.time", SimpleNamespace(perf_counter=lambda: elapsed[0]))
    Path("s.toml").write_text('model = "sir"\n[time]\nend = 50\nstep = 0.25')
    found = json.loads(cli("bench", "s.toml", "--workers", 1, "--backend", "cpu", "--json", "-o", "b.png").out)
    assert [each["precision"] for each in found["measurements"]] == ["float64", "float32"]
    for each in found["measurements"]:
        assert [each["trajectories_per_second"], each["steps_per_second"]] == pytest.approx([1000, 200_000])
    assert Path("b.png").exists()


def test_reproduce(cli):
    assert "55 agree, 7 are known discrepancies, 0 differ" in cli("reproduce").out
    assert len(list(Path("reproduced").glob("*.png"))) == 13


@pytest.mark.parametrize(("backend", "expected"), [("cpu", "lane.H = H_next"), ("cuda", "summaries[0, thread]")])
def test_the_kernel_is_shown_in_the_modeller_s_names(cli, backend, expected):
    source = cli("show", "seihcrd", "--kernel", "--backend", backend).out
    compile(source, "kernel", "exec")
    assert "dH_1 = " in source
    assert expected in source


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run polcy-grid", "Did you mean 'policy-grid'"),
        ("run missing.toml", "there is no file"),
        ("run sir --set beta", "NAME=VALUE"),
        ("run sir --set bta=1", "Did you mean 'beta'"),
        ("run sir --set beta=nan", "set.beta"),
        ("run sir --sweep beta=0:1", "FROM:TO:COUNT"),
        ("run sir --workers 0", "workers"),
        ("run sir --backend gpu", "unknown backend"),
        ("run sir -o nothing://here", "nothing://here"),
        ("plot nowhere.zarr", "there is no store"),
        ("status .", "no store"),
        ("analyze seihcrd-kenya", "no disease-free equilibrium"),
        ("bifurcate sir beta -1 1", "below the parameter's min"),
        ("threshold sir bta", "Did you mean 'beta'"),
        ("sensitivity sir", "nothing varies"),
        ("fit sir --free beta", "say what to fit to"),
        ("fit indonesia-2021 --free eta=a:b", "eta"),
        ("fit indonesia-2021 --free eta=0:2", "above the parameter's max"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(cli, command, message):
    result = cli(*command.split(), code=2)
    assert message in result.err
    assert not result.out


def test_help_imports_nothing_heavy():
    script = "import sys; from sweep.cli import app; app(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = set(output_of(start_python("-c", script)).splitlines()[-1].split())
    assert "typer" in loaded
    assert not loaded & {"numba", "xarray", "zarr", "dask", "numpy", "matplotlib", "sympy"}


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(sweep, name).__doc__ for name in sweep.__all__)
