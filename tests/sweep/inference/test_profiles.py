"""Profile likelihood intervals of y = a exp(-k t), in which the best a for any k has a closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize_scalar
from scipy.special import xlogy

import sweep
from tests.helpers import ode

TIMES, COUNTS = np.arange(1, 8), np.array([19, 6, 9, 1, 4, 0, 2])
MODEL = ode({"y": "-k*c*y"}, {"y": "a"}, a=20, k=0.5, c=1)


def fitted(loss, **ranges):
    observations = {"times": TIMES, "values": {"y": COUNTS}, "loss": loss}
    return sweep.fit({"model": MODEL, "observations": observations}, free=ranges, profile=True)


def squares(k):
    shape = np.exp(-k * TIMES)
    return np.sum((COUNTS - shape * (COUNTS @ shape) / (shape @ shape)) ** 2)


def deviance(k):
    means = np.exp(-k * TIMES) * COUNTS.sum() / np.exp(-k * TIMES).sum()
    return 2 * xlogy(COUNTS, COUNTS / means).sum()


@pytest.mark.parametrize(("loss", "profile"), [("squares", squares), ("poisson", deviance)])
def test_the_ends_are_where_the_profile_has_risen_enough(loss, profile):
    best = minimize_scalar(profile, bounds=(0.1, 2), options={"xatol": 1e-10})
    level = best.fun * (1 + stats.f.ppf(0.95, 1, 5) / 5)
    expected = [brentq(lambda k: profile(k) - level, best.x, far) for far in (0.01, 5)]
    assert fitted(loss, a=(1, 1000), k=(0.01, 5)).intervals["k"] == pytest.approx(expected, rel=1e-5)


def test_a_parameter_that_another_can_make_up_for_is_open():
    with pytest.warns(sweep.SweepWarning):
        found = fitted("squares", k=(0.01, 5), c=(0.5, 2))
    assert found.intervals["c"] == (0.5, 2)
    assert "the data set no upper limit on c within its range, so its interval ends there." in found.warnings
