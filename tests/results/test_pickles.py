import dataclasses
import gzip
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.models.make_models import KINDS, NEW_ROWS, STATUS, TIMES, cohort, fit, numbers

import cspl

OLD = Path(__file__).parents[1] / "data" / "models" / "v1_pickles.gz"
FORMULA = STATUS + "z2 + site + s(w1)"


def copied(value):
    """A copy through a pickle, and the classes of cspl that the pickle names."""
    named = set()

    class Watchful(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("cspl") else [])
            return super().find_class(module, name)

    return Watchful(io.BytesIO(pickle.dumps(value))).load(), named


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_holds_the_saved_form_and_no_internal_class(kind):
    copy, named = copied(model := fit(kind))
    assert named == {"Result"}
    assert numbers(copy) == numbers(model)


def test_the_results_that_hold_fits_do_likewise():
    data = cohort()
    copy, named = copied(boot := cspl.bootstrap(FORMULA, data, 8, 0, knots=1, n_jobs=1))
    assert named == {"BootstrapResult", "Result"}
    pd.testing.assert_frame_equal(copy.draws, boot.draws)
    pd.testing.assert_frame_equal(copy.predict(NEW_ROWS, TIMES), boot.predict(NEW_ROWS, TIMES))

    with pytest.warns(UserWarning, match="2 failed"):
        many = cspl.fit_many([FORMULA, STATUS + "arm"], data, "arm", knots=1, n_jobs=1)
    copy, named = copied(many)
    assert named == {"ManyFits", "Result", "DataError"}
    pd.testing.assert_frame_equal(copy.table, many.table)

    copy, named = copied(curves := cspl.npmle(STATUS + "arm + strata(site)", data))
    assert named == {"NPMLE"}
    assert copy.logrank().pvalue == curves.logrank().pvalue


def test_a_fit_that_broke_down_cannot_be_saved_but_can_be_pickled(tmp_path):
    good = fit("formula")
    lost = np.full_like(good._estimate.inverse, np.nan)
    broken = cspl.Result(dataclasses.replace(good._estimate, inverse=lost), good._formula_encoder)
    with pytest.raises(cspl.DataError, match="broke down"):
        broken.save(tmp_path / "model.json")
    pd.testing.assert_series_equal(copied(broken)[0].params, good.params)


def test_a_pickle_from_a_later_release_says_so():
    state = fit("no_terms").__getstate__() | {"version": 99}
    with pytest.raises(cspl.DataError, match=r"Cannot unpickle.*newer cspl"):
        cspl.Result.__new__(cspl.Result).__setstate__(state)


@pytest.fixture(scope="module")
def old():
    pytest.importorskip("numpy._core.numeric", reason="NumPy 2 pickled the arrays")
    return pickle.loads(gzip.decompress(OLD.read_bytes()))


@pytest.mark.parametrize("kind", [*KINDS, "terms"])
def test_fits_pickled_by_the_first_release_give_what_they_gave(old, kind):
    model, expected = old["fits"][kind]
    for found in numbers(model), numbers(copied(model)[0]):
        for key, values in expected.items():
            np.testing.assert_allclose(found[key], values, rtol=1e-9, atol=1e-12)


def test_so_do_its_bootstraps_subgroups_and_estimators(old):
    boot, draws = old["bootstrap"]
    np.testing.assert_array_equal(boot.draws, draws)
    assert np.isfinite(boot.predict(NEW_ROWS, TIMES)).all(axis=None)
    many, upper = old["many"]
    np.testing.assert_allclose(many[FORMULA].predict(NEW_ROWS, TIMES)["upper"], upper, rtol=1e-9)
    assert many.table["estimate"].tolist() == many[FORMULA].params.tolist()
    estimator, predicted = old["sklearn"]
    np.testing.assert_allclose(estimator.predict(cohort()[:5]), predicted, rtol=1e-9)
    assert estimator.get_params()["firth"] is False
