import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.dense_predictions import cohort, fitted

import cspl

LIMITS = ["estimate", "lower", "upper"]
KINDS = ["cdf", "survival", "hazard", "cumulative_hazard", "link"]
EXTREMES = [-np.inf, -1e300, -1, 0, 1e-300, 1e-5, 1e5, 1e300, np.inf]


@functools.cache
def falling(link, time_scale):
    """Prevalence that falls at both ends, so that eta is flat there."""
    data = {"t": np.arange(1, 13), "k": [30, 25, 20, 22, 40, 60, 75, 80, 78, 70, 66, 60]}
    options = {"link": link, "time_scale": time_scale, "smoothing": 1e-4}
    return cspl.fit("current_status(t, k, 100) ~ 1", data, **options)


def beyond(method, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cspl.ExtrapolationWarning)
        return method(*args, **options)


@pytest.mark.parametrize("kind", ["cdf", "hazard"])
def test_a_row_alone_is_identical_to_the_row_in_the_full_frame(kind):
    fit, data = fitted(), cohort()
    everyone, at_own_time = fit.predict(data, [1, 2], kind), fit.predict(data, kind=kind)
    restored = pickle.loads(pickle.dumps(fit))
    assert everyone.row.tolist()[:4] == [0, 0, 1, 1] and everyone.time.tolist()[:4] == [1, 2, 1, 2]
    for position in (0, 7, 1499):
        row = data.iloc[position].to_dict()
        alone = restored.predict(row, 2, kind)[LIMITS].to_numpy()[0]
        assert np.array_equal(alone, everyone.loc[2 * position + 1, LIMITS])
        alone = restored.predict(row, row["t"], kind).to_numpy()[0, 1:]
        assert np.array_equal(alone, at_own_time.to_numpy()[position, 1:])


def test_a_quantile_alone_is_identical_to_that_in_the_full_frame():
    everyone = fitted().quantile(cohort())[LIMITS].to_numpy()
    assert np.array_equal(fitted().quantile(cohort()[40:41])[LIMITS], everyone[40:41])


def test_the_estimate_is_read_only():
    for fit in (fitted(), pickle.loads(pickle.dumps(fitted()))):
        with pytest.raises(ValueError, match="read-only"):
            fit._estimate.covariance[0, 0] = 0
        with pytest.raises(AttributeError, match="immutable"):
            fit.params = None


def test_missing_values_give_nan_rows_in_place():
    data = cohort().head(5).set_axis([9, 9, 2, 1, 0])
    gappy = data.assign(x=data.x.mask(data.index == 2), t=data.t.mask(data.index == 0))
    found, whole = fitted().predict(gappy), fitted().predict(data)
    assert found.row.tolist() == [0, 1, 2, 3, 4]
    assert found.loc[[2, 4], LIMITS].isna().all(axis=None)
    assert found.loc[[0, 1, 3]].equals(whole.loc[[0, 1, 3]])
    assert fitted().quantile(gappy).estimate.isna().tolist() == [False, False, True, False, False]
    assert fitted().predict(data.assign(w=np.nan), 1).estimate.isna().all()
    assert fitted().predict(data.head(0)).empty and fitted().quantile(data.head(0)).empty


def test_without_times_each_row_gets_its_stratum_s_range():
    rows = cohort().drop_duplicates("site").drop(columns="t")
    found = fitted().predict(rows).groupby("row").time.agg(["min", "max", "size"])
    observed = cohort().groupby("site").t.agg(["min", "max"]).loc[rows.site]
    assert_allclose(found[["min", "max"]], observed)
    assert (found["size"] == 100).all()


def test_own_time_follows_the_formula_s_expression():
    fit = cspl.fit("current_status(12 * t, y) ~ x", cohort())
    assert_allclose(fit.predict(cohort()).time, 12 * cohort().t)


def test_array_fits_take_a_dict():
    data = cohort()
    arrays = cspl.fit_arrays(cspl.current_status(data.t.values, data.y.values), data.x, data.w)
    expected = cspl.fit("current_status(t, y) ~ x + s(w)", data).predict(data)
    assert_allclose(arrays.predict({"z1": data.x, "w1": data.w, "time": data.t}), expected)


@pytest.mark.parametrize("columns", [["t", "dose"], ["dose"]])
def test_a_file_keeps_text_levels_that_look_like_numbers(tmp_path, columns):
    data = cohort().assign(dose=cohort().arm.map({"a": "1", "b": "2", "c": "3+"}))
    fit = cspl.fit("current_status(t, y) ~ dose", data)
    rows = data[data.dose != "3+"].head(4)[columns]
    rows.to_csv(tmp_path / "new.csv", index=False)
    assert_allclose(fit.predict(tmp_path / "new.csv"), fit.predict(rows))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_tables(library):
    module, rows = pytest.importorskip(library), cohort().head(5)
    table = (module.LazyFrame if library == "polars" else module.table)(rows.to_dict("list"))
    assert fitted().predict(table).equals(fitted().predict(rows))


def test_dask_frames_stay_lazy():
    dd, rows = pytest.importorskip("dask.dataframe"), cohort().head(30)
    frame = dd.from_pandas(rows, npartitions=3)
    for method in (fitted().predict, fitted().quantile):
        lazy = method(frame)
        assert isinstance(lazy, dd.DataFrame)
        pd.testing.assert_frame_equal(lazy.compute().reset_index(drop=True), method(rows))
    assert fitted().standardize(frame, 1).equals(fitted().standardize(rows, 1))


@pytest.mark.parametrize("time_scale", ["log", "identity"])
@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("is_flat", [False, True])
def test_extreme_times_give_ordered_numbers(link, time_scale, is_flat):
    fit = (falling if is_flat else fitted)(link, time_scale)
    times = np.sort(np.r_[EXTREMES, np.linspace(0.1, 13, 500)])
    found = {kind: beyond(fit.predict, cohort().head(1), times, kind) for kind in KINDS}
    for table in found.values():
        assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
    assert found["cdf"][LIMITS].stack().between(0, 1).all()
    assert found["cdf"].estimate.is_monotonic_increasing
    assert (found["hazard"].lower >= 0).all()
    if time_scale == "log":
        assert (found["cdf"].upper[times <= 0] == 0).all()
    average = beyond(fit.standardize, cohort().head(3), times)
    assert ((average.lower >= 0) & (average.lower <= average.upper) & (average.upper <= 1)).all()
    assert (
        not beyond(fit.predict, cohort().head(1), EXTREMES, "hazard", simultaneous=True)
        .isna()
        .any(axis=None)
    )


def test_a_flat_end_is_a_plateau_with_a_finite_hazard_band():
    fit = falling("ph", "log")
    assert beyond(fit.predict, times=[11, 12, 50, np.inf]).estimate.nunique() == 1
    hazard = fit.predict(times=[11, 12], kind="hazard")
    assert (hazard.estimate == 0).all() and hazard.upper.between(1e-3, 10).all()
    assert not fit.quantile(q=0.9).reached[0]


def test_one_inspection_time():
    fit = cspl.fit("current_status(t, k, 100) ~ 1", {"t": [5], "k": [30]})
    assert_allclose(fit.predict()[["time", "estimate"]], [[5, 0.3]])
    with pytest.warns(cspl.ExtrapolationWarning):
        later = fit.predict(times=[6])
    for unknown in (fit.predict(kind="hazard"), fit.quantile(q=[0.1, 0.9]), later):
        assert unknown[["estimate", "lower", "upper"]].isna().all(axis=None)


@given(
    st.lists(st.floats(allow_nan=False, width=32), min_size=2, max_size=20),
    st.floats(-100, 100),
    st.floats(-50, 50),
    st.sampled_from(["ph", "po", "probit"]),
)
def test_cdf_is_monotone_for_any_times_and_covariates(times, x, w, link):
    row = {"x": x, "w": w, "v": 0, "arm": "b", "site": "south"}
    found = beyond(fitted(link, "log").predict, row, sorted(times)).estimate
    assert found.between(0, 1).all() and found.is_monotonic_increasing
    assert (beyond(fitted(link, "log").predict, row, times, "hazard").lower >= 0).all()


def test_one_warning_names_every_extrapolated_curve():
    with pytest.warns(cspl.ExtrapolationWarning, match=r"eta\[north\].*s\(w\)") as caught:
        fitted().predict(cohort().assign(w=3), [10, 20])
    assert len(caught) == 1 and caught[0].filename == __file__


def test_standardize_uses_the_fit_s_weights_and_trials():
    data = pd.DataFrame(
        {"t": [1, 2, 3, 1, 2, 3], "x": [0, 0, 0, 1, 1, 1], "k": [1, 3, 6, 4, 9, 25]}
    )
    data = data.assign(n=[10, 10, 10, 20, 20, 30], f=[1, 2, 1, 3, 1, 1])
    fit = cspl.fit("current_status(t, k, n) ~ x", data, weights="f")
    people = data.loc[data.index.repeat(data.n * data.f), ["x"]]
    assert_allclose(fit.standardize(data, 2), fit.standardize(people, 2))
    assert_allclose(fit.standardize(data, 2, weights=1), fit.standardize(data[["x"]], 2))


def test_standardize_uses_the_survey_s_weights():
    data = cohort().assign(weight=np.exp(cohort().x - 5), psu=np.arange(1500) % 50)
    fit = cspl.fit("current_status(t, y) ~ x", data, survey=cspl.Survey("weight", "psu"))
    expected = np.average(fit.predict(data, 1).estimate, weights=data.weight)
    assert fit.standardize(data, 1).estimate[0] == pytest.approx(expected)


def test_standardize_reports_the_rows_that_it_leaves_out():
    rows = cohort().head(6)
    with pytest.warns(UserWarning, match="Left 1 of 6 rows"):
        found = fitted().standardize(rows.assign(x=rows.x.shift()), 1, at={"x": 4}, versus={})
    rest = rows.assign(x=rows.x.shift()).tail(5)
    assert found.equals(fitted().standardize(rest, 1, at={"x": 4}, versus={}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, d: f.predict(), "columns 'x', 'arm', 'w', 'v', 'site'"),
        (lambda f, d: f.predict(d.drop(columns="w")), "no column 'w'"),
        (lambda f, d: f.predict(d.assign(arm="z")), "'z'"),
        (lambda f, d: f.predict(d, [1, np.nan]), "'times' has missing"),
        (lambda f, d: f.predict(d, []), "'times' is empty"),
        (lambda f, d: f.predict(d, kind="risk"), "kind must be"),
        (lambda f, d: f.predict(d, level=95), "level must"),
        (lambda f, d: f.quantile(d, 50), "q must"),
        (lambda f, d: f.smooth("x"), r"no smooth 'x'.*s\(w\)"),
        (lambda f, d: f.transformation(stratum="east"), "no stratum 'east'"),
        (lambda f, d: f.standardize(d, at={"Arm": "a"}), "sets 'Arm'"),
        (lambda f, d: f.standardize(d, weights=-d.x), "negative"),
        (lambda f, d: f.standardize(d, weights=0), "no complete row"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted(), cohort().head(3))
