"""What the figure of a scenario's fit shows: each series of data, and each input whose knots were fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios.language.names import display
from scenarios.scenario import Scenario
from scenarios.scenario.observations import Observations
from sweep.inference.free import Free, line_of
from sweep.studies.fitted import BANDS, Drawn, Stream
from sweep.studies.forecasts import Forecast


def of_the_data(
    observations: Observations, fitted: Mapping[str, np.ndarray], drawn: Drawn | None, forecast: Forecast | None = None
) -> list[Stream]:
    return [
        Stream(
            name,
            observations.times,
            data,
            fitted[name][0],
            drawn.bands[place] if drawn else None,
            ahead=fan_of(forecast[name]) if forecast else None,
        )
        for place, (name, data) in enumerate(observations.values.items())
    ]


def fan_of(entry: Mapping[str, Any]) -> Stream:
    bands = np.array([entry["quantiles"][str(level)] for level in BANDS])
    seen = np.array(entry.get("observed", np.full(bands.shape[1], np.nan)))
    return Stream("", np.array(entry["times"]), seen, bands[BANDS.index(0.5)], bands)


def of_the_inputs(
    base: Scenario, free: Free, best: Mapping[str, float], intervals: Mapping[str, Any], drawn: Drawn | None
) -> list[Stream]:
    """Each input whose knots were fitted, with their intervals."""
    lines: dict[str, list[str]] = {}
    for name in sorted(free.knots, key=lambda name: free.knots[name][1]):
        lines.setdefault(line_of(name), []).append(name)
    streams = []
    for label, names in lines.items():
        if drawn:
            bands = np.quantile([drawn.values[name] for name in names], BANDS, axis=1)
        else:
            bands = np.full((len(BANDS), len(names)), np.nan)
            bands[[0, -1]] = np.transpose([intervals[name] for name in names])
        times, values = np.array([free.knots[name][1] for name in names]), np.array([best[name] for name in names])
        is_stepped = base.events.inputs[free.knots[names[0]][0]].between == "steps"
        if is_stepped and base.observations and times[-1] < (end := base.observations.times[-1]):
            times, values, bands = (
                np.append(times, end),
                np.append(values, values[-1]),
                np.hstack([bands, bands[:, -1:]]),
            )
        streams.append(Stream(display(label), times, None, values, bands, is_stepped))
    return streams
