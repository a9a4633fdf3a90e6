import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.dense_predictions import cohort

import cspl
from cspl._api.bootstrapping import prepare
from cspl._formula import parse
from cspl._inference.refitting import factors_of, refit
from cspl._options import Options

FORMULA = "current_status(t, y) ~ x + arm + s(w)"
KNOTS = {"eta": [1, 2], "w": [-0.4, 0.1, 0.5]}
SEED = 4


def factors(formula, data, count, **options):
    """The weights of the first draws for `SEED`."""
    seed = np.random.SeedSequence(SEED)
    scheme = prepare(parse(formula), data, seed, Options.parse(options))[1].scheme
    return [factors_of(scheme, seed, number) for number in range(count)]


def rounded():
    """Ties at the ends keep a resample's boundary knots those of the cohort."""
    return cohort().round({"t": 1, "w": 1})


def grouped():
    data = rounded().assign(x=lambda d: d.x > 5)
    return data.groupby(["t", "x"]).y.agg(k="sum", n="size").reset_index()


@pytest.mark.parametrize("method", ["penalized", "unpenalized"])
def test_a_draw_is_the_fit_to_the_resampled_rows(method):
    data, options = rounded(), {"knots": KNOTS, "method": method, "link": "po"}
    boot = cspl.bootstrap(FORMULA, data, 3, SEED, **options)
    for number, (factor, _) in enumerate(factors(FORMULA, data, 3, **options)):
        assert factor.sum() == len(data)
        direct = cspl.fit(FORMULA, data.loc[data.index.repeat(factor.astype(int))], **options)
        assert ((boot.draws.loc[number] - direct.params).abs() < 0.003 * direct.bse).all()


def test_a_draw_of_intervals_with_entry_is_the_fit_to_the_resampled_rows():
    data = cohort().assign(entry=np.where(cohort().arm == "a", 0.25, 0)).query("onset > entry")
    left = np.minimum(np.floor(data.onset * 4) / 4, 3)
    data = data.assign(left=left, right=(left + 0.25).where(left < 3)).reset_index()
    formula, options = "interval(left, right, entry) ~ x", {"knots": [1, 2], "tol": 1e-7}
    boot = cspl.bootstrap(formula, data, 2, SEED, **options)
    factor = factors(formula, data, 2, **options)[1][0]
    direct = cspl.fit(formula, data.loc[data.index.repeat(factor.astype(int))], **options)
    assert_allclose(boot.draws.loc[1], direct.params, rtol=1e-6)


def test_grouped_rows_resample_positives_and_negatives_apart():
    data, formula = grouped().assign(f=2), "current_status(t, k, n) ~ x"
    options = {"knots": [1, 2], "weights": "f"}
    boot = cspl.bootstrap(formula, data, 2, SEED, tol=1e-7, **options)
    negative, positive = factors(formula, data, 1, **options)[0]
    k, rest = 2 * data.k * positive, 2 * (data.n - data.k) * negative
    assert_allclose(k, k.round(), atol=1e-9)
    assert (k + rest).sum() == pytest.approx(3000)
    direct = cspl.fit(formula, data.assign(k=k.round(), n=(k + rest).round()), knots=[1, 2])
    assert_allclose(boot.draws.loc[0], direct.params, rtol=1e-6)


@pytest.mark.parametrize("form", ["trials", "weights", "survey"])
def test_counted_subjects_give_the_analytic_error(form):
    data, formula, options = grouped(), "current_status(t, k, n) ~ x", {}
    if form == "weights":
        data = pd.concat([data.assign(y=1, f=data.k), data.assign(y=0, f=data.n - data.k)])
        formula, options = "current_status(t, y) ~ x", {"weights": "f"}
    if form == "survey":
        data = data.assign(weight=1 + data.t, region=data.t > 1.5)
        options = {"survey": cspl.Survey("weight", strata="region")}
    boot = cspl.bootstrap(formula, data, 300, SEED, n_jobs=1, **options)
    assert_allclose(boot.bse, boot.fit.bse, rtol=0.15)


def test_clusters_are_drawn_whole():
    once = cohort().head(400).assign(person=[f"p{k}" for k in range(400)])
    data, formula = pd.concat([once] * 4), "current_status(t, y) ~ x"
    copies = factors(formula, data, 1, cluster="person")[0][0].reshape(4, 400)
    assert (copies == copies[0]).all() and copies[0].sum() == 400
    boot = cspl.bootstrap(formula, data, 300, SEED, cluster="person", smoothing=np.inf, n_jobs=1)
    assert_allclose(boot.bse, cspl.fit(formula, once, smoothing=np.inf).bse, rtol=0.2)


def survey_data():
    rows = np.arange(1500)
    return cohort().assign(weight=1.0 + rows % 7, psu=rows % 3, region=rows // 100)


def test_survey_weights_have_the_design_s_mean_and_variance():
    data, design = survey_data(), cspl.Survey("weight", "psu", "region")
    data.loc[(data.region == 0) & (data.psu == 0), "x"] = np.nan  # stays in the design
    with pytest.warns(UserWarning, match="Dropped"):
        draws = factors("current_status(t, y) ~ x", data, 4000, survey=design)
    value = (data.weight * data.x).fillna(0)
    totals = np.array([factor for factor, _ in draws]) @ value[data.x.notna()].to_numpy()
    variance = 3 * value.groupby([data.region, data.psu]).sum().groupby("region").var().sum()
    assert totals.mean() == pytest.approx(value.sum(), abs=4 * np.sqrt(variance / 4000))
    assert totals.var() == pytest.approx(variance, rel=0.1)


def test_a_lone_psu_is_certain_or_refused():
    data, formula = survey_data(), "current_status(t, y) ~ x"
    data.loc[data.region == 0, "psu"] = 0
    certain, adjusted = (
        cspl.Survey("weight", "psu", "region", single_psu=rule) for rule in ("certainty", "adjust")
    )
    assert all((factor[:100] == 1).all() for factor, _ in factors(formula, data, 5, survey=certain))
    with pytest.raises(cspl.DataError, match="single_psu='adjust'"):
        cspl.bootstrap(formula, data, 2, survey=adjusted)


def test_the_seed_alone_decides_the_draws():
    def draws(seed=SEED, **options):
        return cspl.bootstrap(FORMULA, cohort(), 12, seed, **options).draws

    with ThreadPoolExecutor(3) as pool:
        assert draws(n_jobs=1).equals(draws(executor=pool))
    assert draws(n_jobs=2).equals(draws(np.random.SeedSequence(SEED)))
    assert draws(np.random.default_rng(1)).equals(draws(np.random.default_rng(1)))
    assert not draws(None).equals(draws(None))


def test_draws_survive_the_trip_to_another_process():
    original = prepare(parse(FORMULA), cohort(), np.random.SeedSequence(1), Options())[1]
    there = refit(pickle.loads(pickle.dumps(original)), [5])[0]
    assert np.array_equal(there.coefficients, refit(original, [5])[0].coefficients)


def test_a_draw_does_not_depend_on_its_batch():
    few, many = (cspl.bootstrap(FORMULA, cohort(), n, SEED, n_jobs=1).draws for n in (7, 71))
    assert len(many) == 71
    assert few.equals(many.head(7))


def test_draws_are_within_a_thousandth_of_a_standard_error_of_their_maxima():
    formula = "current_status(age, diabetes) ~ sex + race + s(bmi) + s(poverty)"
    data = cspl.datasets.load("nhanes")
    usual, exact = (cspl.bootstrap(formula, data, 30, SEED, tol=t, n_jobs=1) for t in (None, 1e-8))
    assert 0 < ((usual.draws - exact.draws).abs() / exact.fit.bse).max(axis=None) < 1e-3


def test_data_of_several_blocks_is_weighted_row_by_row():
    data, formula = pd.concat([rounded()] * 50, ignore_index=True), "current_status(t, y) ~ x"
    one, two = (cspl.bootstrap(formula, data, 2, SEED, knots=[1, 2], n_jobs=k) for k in (1, 2))
    assert one.draws.equals(two.draws)
    factor = factors(formula, data, 1, knots=[1, 2])[0][0]
    direct = cspl.fit(formula, data, weights=factor, knots=[1, 2])
    assert abs(one.draws.x[0] - direct.params.x) < 0.003 * direct.bse.x


def test_files_and_dask_frames_are_loaded(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    cohort().to_parquet(tmp_path / "cohort.parquet")
    expected = cspl.bootstrap(FORMULA, cohort(), 3, SEED).draws
    for source in (tmp_path / "cohort.parquet", dd.from_pandas(cohort(), npartitions=3)):
        assert_allclose(cspl.bootstrap(FORMULA, source, 3, SEED).draws, expected)


@pytest.mark.parametrize(
    ("term", "rare"), [("group", "rare"), ("group", "a rare reference"), ("strata(group)", "rare")]
)
def test_exactly_the_draws_without_both_outcomes_in_a_level_fail(term, rare):
    data = cohort().head(300).assign(group="common")
    data.loc[:3, ["group", "t"]] = rare, 1.5
    data.loc[:3, "y"] = [True, True, False, False]
    formula = f"current_status(t, y) ~ x + {term}"
    weights = np.array([factor[:4] for factor, _ in factors(formula, data, 120)])
    doomed = (weights[:, :2].sum(axis=1) == 0) | (weights[:, 2:].sum(axis=1) == 0)
    assert (weights.sum(axis=1) == 0).any()
    with pytest.warns(cspl.ConvergenceWarning, match=f"{doomed.sum()} of 120 bootstrap draws"):
        boot = cspl.bootstrap(formula, data, 120, SEED, n_jobs=1)
    assert (boot.n_boot, boot.n_failed, len(boot.draws)) == (120, doomed.sum(), (~doomed).sum())


@pytest.mark.parametrize("method", ["penalized", "unpenalized"])
@pytest.mark.parametrize("first_events", [1, 0])
def test_draws_without_an_early_event_are_kept(method, first_events):
    data = pd.DataFrame({"t": np.repeat([1, 2, 3], 2), "x": [0, 1] * 3, "n": 60})
    data["k"] = [0, first_events, 15, 25, 30, 42]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cspl.SeparationWarning)
        boot = cspl.bootstrap("current_status(t, k, n) ~ x", data, 100, SEED, method=method)
    assert boot.n_failed == 0
    assert boot.predict({"x": 0}, 1).lower[0] < 0.005
    assert_allclose(boot.bse, boot.fit.bse, rtol=0.25)


def test_unconverged_draws_are_not_used():
    with (
        pytest.warns(cspl.ConvergenceWarning),
        pytest.raises(cspl.DataError, match="5 not converged"),
    ):
        cspl.bootstrap(FORMULA, cohort(), 5, SEED, max_iter=1, tol=1e-9)


def test_a_separated_category_is_refused_at_once():
    with pytest.raises(cspl.DataError, match=r"separated by 'arm\[T.c\]'"):
        cspl.bootstrap(FORMULA, cohort().assign(y=cohort().y & (cohort().arm != "c")))


@pytest.mark.parametrize(
    "options", [{"n_boot": 1}, {"n_boot": 2.5}, {"seed": -1}, {"memory": "1GB"}, {"executor": 4}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        cspl.bootstrap(FORMULA, cohort(), **options)
