import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dense_samples import assert_same_fit
from support.sameness import saved_model

import cspl

BAD = {
    "link": ["logistic", -1, 101, np.nan, True, None, [0.5]],
    "method": ["reml", None, 1],
    "knots": [-1, 2.5, 10**6, "many", True, [np.nan], [[1.0]], [99.0], {"s(age)": 3}, {"eta": -1}],
    "penalty_order": [0, 4, 2.0, True, "2"],
    "time_scale": ["sqrt", None],
    "smoothing": [-1, np.nan, "auto", [1], [1, 2, 3], [1, -1], {"s(age)": 1}, {"eta": "x"}],
    "missing": ["ignore", None],
    "tol": [0, -1, 1, np.nan, "small"],
    "max_iter": [0, -1, 1.5, None, True],
    "n_jobs": [0, 1.5, "all", True],
    "progress": ["yes"],
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_value_is_refused_by_the_options_name(fit, data, name):
    for value in BAD[name]:
        with pytest.raises(ValueError, match=name):
            fit(data, **{name: value})


def test_an_unknown_option_suggests_the_nearest(fit, data):
    with pytest.raises(TypeError, match="'smothing'. Did you mean 'smoothing'"):
        fit(data, smothing=1)


def test_unpenalized_has_no_smoothing(fit, data):
    with pytest.raises(ValueError, match="no smoothing"):
        fit(data, method="unpenalized", smoothing=1)


def test_fit_arrays_refuses_what_only_a_formula_can_use(data):
    response = cspl.current_status(data["time"], data["status"])
    with pytest.raises(TypeError, match="weights as an array"):
        cspl.fit_arrays(response, weights="n")
    with pytest.raises(TypeError, match="current_status"):
        cspl.fit_arrays(data["status"])
    with pytest.raises(cspl.DataError, match="linear"):
        cspl.fit_arrays(response, np.zeros((400, 2, 2)))


@pytest.mark.parametrize(("name", "alpha"), [("ph", 0), ("PO", 1.0), ("ph", 1e-12)])
def test_a_links_name_is_its_alpha(fit, data, name, alpha):
    assert_same_fit(fit(data, link=name), fit(data, link=alpha), tol=1e-8)


def test_knots_as_a_count_positions_or_a_mapping(fit, data):
    def inner_knots(knots):
        return [np.array(c["breaks"][1:-1]) for c in saved_model(fit(data, knots=knots))["curves"]]

    assert [k.size for k in inner_knots(0)] == [0, 0]
    assert [k.size for k in inner_knots(np.int64(3))] == [3, 3]
    eta, smooth = inner_knots([2.0, 0.5])
    assert_allclose(eta, np.log([0.5, 2]))
    assert smooth.size == 8
    eta, smooth = inner_knots({"eta": 2, "s(w1)": [0.25]})
    assert (eta.size, smooth.tolist()) == (2, [0.25])


def test_smoothing_that_a_mapping_leaves_out_is_estimated(fit, data):
    free = fit(data)
    assert_same_fit(fit(data, smoothing={"eta": free.smoothing["eta"]}), free)
    assert fit(data, smoothing={"s(w1)": 3.0}).smoothing["s(w1)"] == 3


@pytest.mark.parametrize("huge", [1e12, 1e30, 1e300])
def test_huge_smoothing_is_as_good_as_infinite(fit, data, huge):
    assert_same_fit(fit(data, smoothing=huge), fit(data, smoothing=np.inf), tol=1e-5)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-10])
def test_tol_bounds_the_distance_from_the_optimum(fit, data, tol):
    best, rough = fit(data, tol=1e-11), fit(data, tol=tol)
    assert_allclose((rough.params - best.params) / best.bse, 0, atol=tol)
