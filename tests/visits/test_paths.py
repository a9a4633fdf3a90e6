"""Predictions, checks, figures and commands for covariates that change."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support.dense_visits import as_start_stop, cohort, path_total, survival
from support.drawings import drawn

import cspl
from cspl._cli import main
from cspl._model.paths import subjects_of_rows
from cspl._model.quantities import fitted

pytestmark = pytest.mark.filterwarnings("ignore::cspl.ExtrapolationWarning")

DATA = cohort(200, 0, "po")
VISITS = "visits(id, time, status) ~ dose + treated + s(w) + strata(site)"
ROWS = "interval(left, right, start, id) ~ dose + treated + s(w)"
PATHS = DATA[DATA.id < 3].sample(frac=1, random_state=0).reset_index(drop=True)
TIMES = [0.7, 2.0, 4.0]


@pytest.fixture(scope="module")
def fit():
    return cspl.fit(VISITS, DATA, link="po")


def test_a_path_sums_the_curves_of_its_steps(fit):
    found = fit.predict(PATHS, TIMES, "survival")
    assert sorted(set(found.row)) == PATHS.index[PATHS.time == 0].tolist()
    for row, curve in found.groupby("row"):
        steps = PATHS[PATHS.id == PATHS.id[row]].sort_values("time")

        def predictor(k, time, fixed=steps[["dose", "treated", "w", "site"]]):
            return fit.predict(fixed[k : k + 1], time, "link")["estimate"].item()

        totals = [path_total(predictor, steps.time.tolist(), time) for time in TIMES]
        assert_allclose(curve["estimate"], survival(np.array(totals), "po"), rtol=1e-10)


def test_a_path_has_the_gradient_of_its_values(fit):
    """The bands rest on these."""
    basis, own = fit._estimate.basis, DATA[DATA.id == 0]
    response, covariates = fit._encoder.response, fit._encoder.covariates
    frame = cspl._formula.as_frame(own, own.columns)
    subjects = subjects_of_rows(basis, response(frame), covariates(frame)[0]).take(np.arange(1))
    course = subjects.course(0, basis.baseline.scaled(np.array([TIMES])))
    at = fitted(fit._estimate)
    for value, lanes in ((course.value, course.gradient), (course.slope, course.slope_gradient)):
        differences = [
            value(at._replace(coefficients=at.coefficients + step))
            - value(at._replace(coefficients=at.coefficients - step))
            for step in 1e-6 * np.eye(basis.size)
        ]
        found = np.zeros((basis.size, len(TIMES)))
        for start, values in lanes(at):
            found[start.item() : start.item() + len(values)] = np.reshape(values, (-1, len(TIMES)))
        assert_allclose(found, np.reshape(differences, found.shape) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("kind", ["cdf", "hazard"])
def test_a_path_that_stays_put_is_a_fixed_subject(fit, kind):
    subject = DATA[:1].drop(columns=["id", "time"])
    path = subject.merge(pd.DataFrame({"id": 1, "time": [0, 1, 3.0]}), how="cross")
    path["dose"] += [0, 1e-9, 0]
    assert_allclose(fit.predict(path, TIMES, kind), fit.predict(subject, TIMES, kind), rtol=1e-6)


def test_the_other_quantities_follow_the_path(fit):
    path, grid = DATA[DATA.id == 0], np.linspace(0, 4, 801)
    free = fit.predict(path, grid, "survival")["estimate"].to_numpy()
    area = (free[1:] + free[:-1]).sum() / 400
    assert fit.restricted_mean(path, horizon=4)["estimate"].item() == pytest.approx(area, rel=1e-4)
    quantile = fit.quantile(path, 1 - free[500])["estimate"].item()
    assert quantile == pytest.approx(grid[500])
    given = fit.predict(path, 4, "survival", given=2)["estimate"].item()
    assert given == pytest.approx(free[800] / free[400])
    hazard = fit.predict(path, grid[500], "hazard")["estimate"].item()
    assert hazard == pytest.approx(100 * np.log(free[499] / free[501]), rel=1e-4)
    each = fit.predict(PATHS, TIMES).groupby("time")["estimate"].mean()
    assert_allclose(fit.standardize(PATHS, TIMES)["estimate"], each)


def test_a_dask_frame_is_predicted_along_its_paths(fit):
    data = DATA[DATA.id < 4]
    with dask.config.set(scheduler="synchronous"):
        found = fit.predict(dd.from_pandas(data, 2), TIMES).compute()
        assert_allclose(found, fit.predict(data, TIMES))
        with pytest.raises(cspl.DataError, match="same 'id' belong together"):
            fit.quantile(dd.from_pandas(data, 3), 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": 1.0}, "Two rows of one 'id' start at the same time"),
        ({"time": np.inf}, "'time' is infinite"),
        ({"site": ["east", "west"] * 9}, "The stratum changes"),
    ],
)
def test_bad_paths_are_refused(fit, change, message):
    with pytest.raises(cspl.DataError, match=message):
        fit.predict(PATHS.assign(**change), TIMES)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.85, 0.95)])
def test_a_residual_is_of_a_test_given_the_earlier_ones(accuracy):
    data = cohort(200, 1, accuracy=accuracy)
    fit = cspl.fit("visits(id, time, status, {}, {}) ~ dose + treated".format(*accuracy), data)
    # Minus twice the log chances of the results add up to the whole likelihood.
    assert np.square(fit.residuals(data, "deviance")).sum() == pytest.approx(-2 * fit.llf, 1e-6)
    assert fit.residuals(data)[data.time == 0].isna().all()


@pytest.mark.parametrize("is_start_stop", [False, True])
def test_the_check_of_fit_sees_a_bent_effect(is_start_stop):
    data = cohort(2500, 2)
    data["bent"] = np.exp(2 * data.dose)
    response = "interval(left, right, start, id)" if is_start_stop else "visits(id, time, status)"
    data = as_start_stop(data) if is_start_stop else data
    right, wrong = (
        cspl.fit(f"{response} ~ {x} + treated + s(w)", data).goodness_of_fit(data, 300, 0).pvalue
        for x in ("dose", "bent")
    )
    assert wrong < 0.01 < right


def test_start_stop_rows_are_checked_only_under_proportional_hazards(fit):
    rows = as_start_stop(DATA)
    found = cspl.fit(ROWS + " + strata(site)", rows, link="po")
    by_subject = found.residuals(rows).groupby(rows.id).sum()
    assert_allclose(by_subject, fit.residuals(DATA).groupby(DATA.id).sum(), atol=1e-6)
    with pytest.raises(ValueError, match="goodness_of_fit needs link='ph'"):
        found.goodness_of_fit(rows)


def test_a_plot_shows_the_mean_of_the_paths_beside_turnbulls_steps(fit):
    ax = fit.plot("cdf", data=DATA, by="site", times=TIMES, figure=Figure())
    turnbull = cspl.npmle("visits(id, time, status) ~ site", DATA)
    lines = drawn(ax, "estimate"), drawn(ax, "nonparametric"), DATA.groupby("site")
    for curve, steps, (site, own) in zip(*lines, strict=True):
        assert_allclose(curve.get_ydata(), fit.standardize(own, TIMES)["estimate"])
        expected = turnbull.predict({"site": [site]}, steps.get_xdata())["estimate"]
        assert_allclose(steps.get_ydata(), expected, atol=1e-6)


def test_groups_by_a_changing_column_go_by_its_first_value(fit):
    ax = fit.plot("cdf", data=DATA, by="treated", times=TIMES, figure=Figure())
    own = DATA[DATA.groupby("id").treated.transform("first") == 0]
    assert_allclose(drawn(ax, "estimate")[0].get_ydata(), fit.standardize(own, TIMES)["estimate"])
    assert ax.get_legend().get_title().get_text() == "treated at first"


def test_a_plot_draws_a_curve_for_each_path(fit):
    ax = fit.plot("hazard", at=PATHS, times=TIMES, figure=Figure())
    found = np.ravel([line.get_ydata() for line in drawn(ax, "estimate")])
    assert_allclose(found, fit.predict(PATHS, TIMES, "hazard")["estimate"])
    with pytest.raises(ValueError, match="leave out by= and data="):
        fit.plot("cdf", at=PATHS, data=DATA, figure=Figure())


@pytest.mark.parametrize(
    ("response", "start"),
    [("visits(id, time, status, 0.9, 0.99)", "time"), (ROWS.split(" ~")[0], "start")],
)
def test_the_command_line_fits_reports_and_predicts(response, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = DATA.assign(id="p" + DATA.id.astype(str), dose=DATA.dose.mask(DATA.index == 2))
    (data if start == "time" else as_start_stop(data)).to_csv("rows.csv")
    (paths := PATHS.rename(columns={"time": start})).to_csv("paths.csv", index=False)
    outputs = ["--save", "model.json", "--report", "report.html"]
    assert main(["fit", "rows.csv", f"{response} ~ dose + treated", *outputs]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "covariates change as recorded" in page and "The residuals show" in page
    assert main(["predict", "model.json", "paths.csv", "--times", "2,4", "-o", "out.csv"]) == 0
    expected = cspl.load("model.json").predict(paths, [2, 4])
    assert len(expected) == 6
    assert_allclose(pd.read_csv("out.csv")["estimate"], expected["estimate"], rtol=1e-5)
