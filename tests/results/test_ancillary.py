"""A parameter of the likelihood, played by a slope whose profile can be found with offsets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cspl
from cspl._terms import FUNCTIONS
from cspl._terms.ancillary import Ancillary
from cspl._terms.offset import Offset

RESPONSE, CUTOFF = "current_status(time, status)", 3.841458820694124


class Harm(Offset, Ancillary):
    initial, coordinates = 0.1, Ancillary.coordinates

    def located(self, columns, weights, totals):
        return columns


@pytest.mark.parametrize("column", ["z1", "z2"])
def test_the_limits_are_where_the_profile_falls_to_the_cutoff(monkeypatch, tmp_path, column):
    monkeypatch.setitem(FUNCTIONS, "harm", Harm)
    data = cspl.simulate("S1", 300, seed=0)
    cspl.fit(f"{RESPONSE} ~ harm({column}) + w1", data, smoothing=np.inf).save(tmp_path / "m")
    fit = cspl.load(tmp_path / "m")
    ((estimate, error, lower, upper),) = fit.ancillary.to_numpy()

    def fall(value):
        formula = f"{RESPONSE} ~ offset({value} * {column}) + w1"
        return 2 * (fit.llf - cspl.fit(formula, data, smoothing=np.inf).llf)

    free = cspl.fit(f"{RESPONSE} ~ {column} + w1", data, smoothing=np.inf)
    assert_allclose(fall(upper), CUTOFF, rtol=2e-3)
    if free.params[column] > 0:
        assert_allclose([estimate, error], [free.params[column], free.bse[column]], rtol=1e-5)
        assert_allclose([fall(lower), fit.aic], [CUTOFF, free.aic], rtol=2e-3)
    else:
        assert estimate == lower == 0
