import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import (
    check_sample_weight_equivalence_on_dense_data,
    parametrize_with_checks,
)

import cspl
from cspl.sklearn import TransformationModel

DATA = cspl.simulate("S1", 600, seed=3)
X, Y = DATA[["z1", "z2", "w1", "w2"]], DATA[["time", "status"]]
TERMS = "z1 + z2 + s(w1) + s(w2)"
FORMULA = f"current_status(time, status) ~ {TERMS}"
FORMS = {
    "frames": (TransformationModel(smooth=["w1", "w2"]), X, Y),
    "arrays": (TransformationModel(smooth=[2, -1]), X.to_numpy(), Y.to_numpy()),
    "named in any order": (TransformationModel(TERMS), X, Y[["status", "time"]]),
    "named otherwise": (TransformationModel(TERMS), X, Y.set_axis(["age", "ill"], axis=1)),
    "event first": (
        TransformationModel(TERMS),
        X,
        np.rec.fromarrays([Y["status"] == 1, Y["time"]], names="event,age"),
    ),
    "response": (TransformationModel(TERMS), X, cspl.current_status(Y["time"], Y["status"])),
    "formula": (TransformationModel(FORMULA), DATA, None),
}


@pytest.fixture(scope="module")
def held_out():
    scores = []
    for train, test in KFold(3).split(DATA):
        with pytest.warns(cspl.ExtrapolationWarning):
            cdf = cspl.fit(FORMULA, DATA.iloc[train]).predict(DATA.iloc[test])["estimate"]
        scores.append(np.log(np.where(Y["status"].iloc[test], cdf, 1 - cdf)).mean())
    return scores


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_held_out_log_likelihood(form, held_out):
    np.testing.assert_allclose(cross_val_score(*FORMS[form], cv=3), held_out, rtol=1e-7)


def test_a_grid_search_over_a_pipeline_finds_the_curves():
    pipeline = make_pipeline(StandardScaler(), TransformationModel())
    grid = {"transformationmodel__smooth": [None, [2, 3]]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_ == {"transformationmodel__smooth": [2, 3]}
    assert search.score(X, Y) == pytest.approx(cspl.fit(FORMULA, DATA).llf / len(DATA), rel=1e-6)


def test_intervals():
    data = cspl.simulate("S2", 300, seed=1, visits=3)
    bounds = data[["left", "right"]].to_numpy()
    model = TransformationModel(response="interval", smooth="w1").fit(data[["z1", "w1"]], bounds)
    fit = cspl.fit("interval(left, right) ~ z1 + s(w1)", data)
    assert model.score(data[["z1", "w1"]], bounds) == pytest.approx(fit.llf / 300)


def test_weights_and_trials_count_subjects():
    data = DATA.assign(n=1 + DATA.index % 3, time=DATA["z2"], **{"odd name": DATA["z1"] > 0})
    features, weights = data[["time", "odd name"]], data["n"]
    weighted = TransformationModel().fit(features, Y, sample_weight=weights)
    counts = np.c_[Y["time"], Y["status"] * weights, weights]
    expected = pytest.approx(weighted.result_.llf / weights.sum())
    assert weighted.score(features, Y, sample_weight=weights) == expected
    assert TransformationModel().fit(features, counts).score(features, counts) == expected


def test_predictions_need_no_response_and_survive_pickling():
    model = pickle.loads(pickle.dumps(TransformationModel(FORMULA).fit(DATA)))
    cdf = model.predict_cdf(X[:20], [1, 2])
    expected = cspl.fit(FORMULA, DATA).predict(X[:20], [2])["estimate"]
    np.testing.assert_allclose(cdf[:, 1], expected)
    link = model.result_.predict(X[:20], [1], "link")["estimate"].to_numpy()
    assert np.ptp(link - model.predict(X[:20])) < 1e-12
    with pytest.raises(NotFittedError):
        clone(model).predict(X)


def test_missing_values_are_an_error_unless_dropped():
    gappy = X.assign(z2=X["z2"].mask(X.index == 7))
    with pytest.raises(cspl.DataError, match="row 7"):
        TransformationModel().fit(X, Y).score(gappy, Y)
    with pytest.warns(UserWarning, match="Dropped 1"):
        model = TransformationModel(missing="drop").fit(gappy, Y)
    assert model.score(gappy, Y) == pytest.approx(model.result_.llf / 599)
    assert np.flatnonzero(pd.isna(model.predict(gappy))).tolist() == [7]


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (TransformationModel(), None, "Give y"),
        (TransformationModel(), Y["status"], "needs the columns time and status"),
        (TransformationModel(FORMULA), Y, "y must be None"),
        (TransformationModel(smooth="bmi"), Y, "columns of X are"),
        (TransformationModel(TERMS, smooth=0), Y, "leave smooth unset"),
    ],
)
def test_misuse_is_explained(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def as_response(y):
    """The checks make up one column of y. Its parity becomes the status at time 1."""
    if y is None:
        return None
    status = np.asarray(y).real.reshape(-1).astype(float).round() % 2
    return np.c_[np.ones(status.size), status]


class Adapted(TransformationModel):
    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, as_response(y), sample_weight)

    def score(self, X, y=None, sample_weight=None):
        return super().score(X, as_response(y), sample_weight)


DEPARTURES = {
    "check_estimators_nan_inf": "predict gives NaN for an incomplete row, as cspl's results do",
    "check_sample_weight_equivalence_on_dense_data": "30 terms for 15 rows; see the next test",
}


@parametrize_with_checks(
    [Adapted(), Adapted(missing="drop")], expected_failed_checks=lambda _: DEPARTURES
)
@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' tiny samples are separated
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_weights_are_repeated_rows_in_a_model_that_the_checks_data_identify():
    check_sample_weight_equivalence_on_dense_data("Adapted", Adapted("x0 + x1"))


def test_the_tags_describe_y():
    tags = get_tags(TransformationModel(TERMS)).target_tags
    assert (tags.required, tags.single_output, tags.multi_output) == (True, False, True)
    assert not get_tags(TransformationModel(FORMULA)).target_tags.required
