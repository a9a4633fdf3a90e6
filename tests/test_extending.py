"""The recipes of docs/architecture.md, followed from outside the package."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cspl
from cspl._likelihoods import RESPONSES
from cspl._likelihoods.interval import Interval
from cspl._terms import FUNCTIONS
from cspl._terms.offset import Offset
from cspl._terms.penalties import Coordinates


class Harmful(Offset):
    """A slope that may not be negative."""

    def coordinates(self, totals, choices):
        return [Coordinates(np.eye(1), np.empty((0, 0)))]

    def constraints(self):
        yield np.full((1, 2), self.start), np.array([[1.0, 0.0]])


@dataclass(frozen=True, eq=False)
class Surv(Interval):
    """A time, and whether it is the event's."""

    name = "surv"

    @staticmethod
    def build(columns, names):
        time, seen = columns["left"], columns["right"]
        return Surv(time, np.where(seen == 1, time, np.inf))


@pytest.mark.parametrize(("column", "same"), [("z1", "z1 + s(w2)"), ("z2", "s(w2)")])
def test_a_new_term_with_a_constraint(monkeypatch, tmp_path, column, same):
    monkeypatch.setitem(FUNCTIONS, "harmful", Harmful)
    data, response = cspl.simulate("S1", 2000, seed=0), "current_status(time, status)"
    cspl.fit(f"{response} ~ harmful({column}) + s(w2)", data, smoothing=0.01).save(tmp_path / "m")
    expected = cspl.fit(f"{response} ~ {same}", data, smoothing=0.01).predict(data[:9], [1, 2])
    found = cspl.load(tmp_path / "m").predict(data[:9], [1, 2])
    assert_allclose(found.estimate, expected.estimate, rtol=1e-5)


def test_a_new_response(monkeypatch, tmp_path):
    monkeypatch.setitem(RESPONSES, "surv", Surv)
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    time = np.minimum(rng.weibull(1.5, 300) * np.exp(-x / 3), 1.5)
    data = {"x": x, "time": time, "seen": time < 1.5, "end": np.where(time < 1.5, time, np.inf)}
    cspl.fit("surv(time, seen) ~ x", data).save(tmp_path / "m")
    found, expected = cspl.load(tmp_path / "m"), cspl.fit("interval(time, end) ~ x", data)
    assert_allclose([*found.params, *found.bse], [*expected.params, *expected.bse])
    assert_allclose(found.residuals(data), expected.residuals(data))
    assert (
        found.goodness_of_fit(data, seed=0).pvalue == expected.goodness_of_fit(data, seed=0).pvalue
    )
