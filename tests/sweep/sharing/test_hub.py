"""Files for hubs of three kinds, read back by the hubverse's own reader."""

import copy
import json
from pathlib import Path

import hubdata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweep

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
SATURDAYS = pd.date_range("2024-01-06", periods=9, freq="7D").strftime("%Y-%m-%d").tolist()


def optional(*values):
    return {"required": None, "optional": list(values) or None}


def required(*values):
    return {"required": list(values), "optional": None}


def task(target, ids, **outputs):
    about = {"target_id": target, "target_keys": {"target": target}, "is_step_ahead": True, "time_unit": "week"}
    return {"task_ids": ids | {"target": optional(target)}, "output_type": outputs, "target_metadata": [about]}


def output(ids, is_required=True, kind="double"):
    return {"output_type_id": {"required": ids}, "is_required": is_required, "value": {"type": kind, "minimum": 0}}


def samples(count, *compound):
    own = {"type": "integer", "min_samples_per_task": count, "max_samples_per_task": count}
    own |= {"compound_taskid_set": list(compound)}
    return {"output_type_id_params": own, "is_required": True, "value": {"type": "integer", "minimum": 0}}


IDS = {
    "reference_date": optional(*SATURDAYS[:4]),
    "horizon": {"required": [0, 1], "optional": [2, 5]},
    "location": optional("US", "01", "02"),
    "target_end_date": optional(*SATURDAYS),
}
WEEKLY = task("wk inc", IDS, quantile=output(LEVELS), mean=output(None, False), pmf=output(["up", "down"], False))
PEAK = task("peak", IDS | {"horizon": optional(), "target_end_date": optional()}, cdf=output([100, 1000]))
MODEL = {
    "groups": {"state": ["01", "02"]},
    "parameters": {"rate": 10, "cut": 0, "size[state]": [1, 3]},
    "definitions": {"new[state]": "(1 - cut)*rate*size[state]*t", "all": "sum(new)"},
    "equations": {"X": "all"},
}


def hub(*tasks, round_id="reference_date", formats=("csv", "parquet")):
    config = Path("hub/hub-config")
    config.mkdir(parents=True, exist_ok=True)
    rounds = [{"round_id_from_variable": True, "round_id": round_id, "model_tasks": tasks}]
    (config / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    (config / "admin.json").write_text(json.dumps({"file_format": formats}))
    (config / "model-metadata-schema.json").write_text("{}")
    return "hub"


def read_back():
    return hubdata.connect_hub(Path("hub").absolute()).to_table().to_pandas()


def ran(sample=None, **tables):
    outputs = {"trajectories": ["weekly_new", "weekly_all"], "summaries": ["peak_all"]}
    scenario = {"model": MODEL, "time": {"start": "2023-12-30", "end": 35}, "outputs": outputs}
    return sweep.run(scenario | {"sample": {"rate": np.arange(1, 41)} if sample is None else sample} | tables)


def weekly(t):
    return (t**2 - (t - 7) ** 2) / 2


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_forecast_hub(format):
    targets = ["wk inc=weekly_new", "wk inc=weekly_all, location=US", "peak=peak_all, location=US"]
    with pytest.warns(sweep.SweepWarning, match="no observation noise"):
        path = sweep.export(ran(), hub=hub(WEEKLY, PEAK), target=targets, round="2024-01-13", format=format)
    assert path == Path(f"hub/model-output/episweep-model/2024-01-13-episweep-model.{format}")
    table = read_back()
    counts = table[table.target == "wk inc"]
    assert set(zip(counts.horizon, counts.target_end_date.map(str), strict=True)) == set(enumerate(SATURDAYS[1:4]))
    sizes = counts.location.map({"01": 1, "02": 3, "US": 4})
    rates = np.where(counts.output_type == "mean", 20.5, 40 * pd.to_numeric(counts.output_type_id, errors="coerce"))
    np.testing.assert_allclose(counts.value, rates * sizes * weekly(14 + 7 * counts.horizon))
    assert len(counts) == 3 * 3 * 6
    peaks = table[table.target == "peak"]
    assert peaks.value.tolist() == [0, 7 / 40] and peaks.horizon.isna().all()


def test_the_noise_of_a_fit_reaches_the_hub(cli):
    observations = {"times": [7, 14], "values": {"weekly_all": [980, 2940]}, "loss": "negbin", "dispersion": 10}
    with pytest.warns(sweep.SweepWarning):  # the range is far narrower than the data would have it
        fitted = sweep.fit({"model": MODEL, "observations": observations}, free="rate=9.99:10.01", draws=500)
    ran(fitted.draws).to_zarr("run.zarr", consolidated=False)
    # Here the rounds are on Wednesdays, and the first horizon ends on the Saturday after.
    ids = IDS | {"reference_date": optional("2024-01-17"), "horizon": required(1), "location": required("US")}
    cli(
        "export",
        "run.zarr",
        "--hub",
        hub(task("wk inc", ids, quantile=output(LEVELS))),
        "--target",
        "wk inc=weekly_all",
    )
    table, mean = read_back(), 40 * weekly(21)
    assert set(table.target_end_date.map(str)) == {"2024-01-20"}
    np.testing.assert_allclose(stats.nbinom(10, 10 / (10 + mean)).cdf(table.value), LEVELS, atol=0.012)


def test_a_scenario_hub_gets_whole_trajectories():
    ids = {"origin_date": required("2024-01-07"), "scenario_id": required("A", "B"), "horizon": required(1, 2)}
    folder = hub(
        task("inc", ids | {"location": optional("01", "02")}, sample=samples(5, "location")), round_id="origin_date"
    )
    result = ran(cases={"A": {"cut": 0}, "B": {"cut": 0.5}})
    with pytest.warns(sweep.SweepWarning) as caught:
        sweep.export(result, hub=folder, target={"inc": "weekly_new"})
    assert "horizon 1 is taken to end on 2024-01-13" in str(caught[0].message)
    table = read_back()
    assert (table.groupby("output_type_id").location.nunique() == 1).all() and table.output_type_id.nunique() == 10
    rates = table.value / weekly(7 + 7 * table.horizon) / table.location.map({"01": 1, "02": 3})
    rates = (rates * table.scenario_id.map({"A": 1, "B": 2})).round().groupby(table.output_type_id)
    assert rates.min().tolist() == rates.max().tolist() == [1, 11, 21, 30, 40] * 2


def changed(path, value):
    own = copy.deepcopy(WEEKLY)
    table = own
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    return [own]


@pytest.mark.parametrize(
    ("tasks", "asked", "message"),
    [
        ([WEEKLY], {"round": None}, "say which round"),
        ([WEEKLY], {"round": "2024-01-14"}, "no round '2024-01-14'"),
        ([WEEKLY], {"target": "wk incc=weekly_new"}, "Did you mean 'wk inc'"),
        ([WEEKLY], {"target": "wk inc=weekly_all"}, "location needs a value"),
        ([WEEKLY], {"target": "wk inc=weekly_all", "task": {"location": "us"}}, "no location 'us'"),
        ([WEEKLY], {"task": {"location": "US"}}, "varies along state"),
        ([WEEKLY], {"task": {"place": "US"}}, "no task id"),
        ([WEEKLY], {"target": "wk inc=peak_all, location=US"}, "needs a trajectory"),
        ([WEEKLY], {"target": "wk inc=daily_all"}, "no variable 'daily_all'"),
        ([WEEKLY], {"target": ["wk inc=weekly_new"] * 2}, "two results stand for"),
        ([WEEKLY], {"model_id": "../x-y"}, "must be TEAM-MODEL"),
        ([WEEKLY], {"out": "x.nc"}, "this round takes"),
        ([WEEKLY], {"at": {"sample": 0}}, "needs at least 2 draws"),
        (changed(["task_ids", "horizon"], required(5)), {}, "needs a value on 2024-02-17"),
        (changed(["task_ids", "location", "required"], ["US"]), {}, "requires the location US too"),
        (changed(["output_type", "pmf", "is_required"], True), {}, "needs the output type pmf"),
        (changed(["output_type", "sample"], samples(100)), {}, "at least 100 draws"),
        (changed(["output_type", "quantile", "value", "maximum"], 1), {}, "the hub takes 0 to 1"),
        (changed(["output_type", "quantile"], {}), {}, r"quantile\.value: Field required"),
        (
            [WEEKLY, PEAK | {"task_ids": {"reference_date": IDS["reference_date"], "target": required("peak")}}],
            {},
            "requires the target 'peak'",
        ),
    ],
)
def test_what_the_hub_would_reject_is_refused_first(tasks, asked, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.export(ran(), **{"hub": hub(*tasks), "target": "wk inc=weekly_new", "round": "2024-01-13"} | asked)
    assert not Path("hub/model-output").exists()
