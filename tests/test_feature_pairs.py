"""Each pair of features works, or is refused in plain words.

A pair works if neither feature is ignored, and the fit equals each equivalent one.
"""

import functools
import itertools
from contextlib import nullcontext

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot tell the links apart")

# What each feature adds to the response's arguments, to the terms, and to the options.
FEATURES = {
    "po": ("", "", {"link": "po"}),
    "probit": ("", "", {"link": "probit"}),
    "estimate": ("", "", {"link": "estimate"}),
    "interval": ("", "", {}),
    "entry": (", entry=entry", "", {}),
    "trials": (", trials=tested", "", {}),
    "imperfect": (", sensitivity=0.97, specificity=0.99", "", {}),
    "strata": ("", " + strata(site)", {}),
    "by": ("", " + s(v, by=arm)", {}),
    "surface": ("", " + te(w, u)", {}),
    "tv": ("", " + tv(z)", {}),
    "offset": ("", " + offset(x)", {}),
    "weights": ("", "", {"weights": "count"}),
    "firth": ("", "", {"firth": True}),
    "cluster": ("", "", {"cluster": "home"}),
    "survey": ("", "", {"survey": cspl.Survey("weight", "home", "region")}),
    "random": ("", " + (1 | home)", {}),
    "constant": ("", "", {"baseline": "constant"}),
    "period": ("", " + period(year, knots=1)", {}),
    "reversion": (", reversion=0.02", "", {}),
    "validated": (", specificity=validated(198, 200)", "", {}),
}
LINKS = {"po", "probit", "estimate"}
REFUSED = {
    "interval trials": "trials",
    "interval imperfect": "sensitivity",
    "entry trials": "trials",
    "entry imperfect": "sensitivity",
    "estimate cluster": "link='estimate'.*cluster",
    "estimate survey": "link='estimate'.*survey",
    "cluster survey": "cluster or survey, not both",
    "cluster goodness_of_fit": "not available for a cluster fit",
    "survey goodness_of_fit": "not available for a survey fit",
    **dict.fromkeys(["firth random", "cluster random", "survey random"], "not available with"),
    **dict.fromkeys(["random period", "random reversion", "random validated"], r"with \(1 \| home"),
    "random goodness_of_fit": "not available with a random intercept",
    **dict.fromkeys(["tv constant", "tv period", "tv reversion", "tv validated"], r"with tv\(z\)"),
    **{
        f"{name} test_proportionality": "not available with"
        for name in ("estimate", "period", "reversion", "validated")
    },
    "probit constant": "no hazard is constant",
    "imperfect validated": "specificity",  # which is then given twice
    **dict.fromkeys(["interval period", "entry period"], "needs current_status"),
    **dict.fromkeys(["interval reversion", "entry reversion"], "no argument 'reversion'"),
    **dict.fromkeys(["interval validated", "entry validated"], "no argument 'specificity'"),
    **dict.fromkeys(["firth period", "firth reversion", "firth validated"], "with firth=True"),
}
TIMES = [2.0, 4.0]


def cohort(n=500):
    rng, row = np.random.default_rng(5), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"]).assign(
        w=rng.uniform(-1, 1, n),
        v=rng.uniform(-1, 1, n),
        site=rng.choice(["north", "south"], n),
        arm=rng.choice(["a", "b"], n),
        time=rng.uniform(0.5, 8, n),
        count=rng.integers(1, 4, n),
        tested=rng.integers(1, 4, n),
        weight=rng.uniform(50, 150, n),
        home=row // 5,
        region=row // 125,
    )
    risk = np.exp(0.8 * data.x - 0.5 * data.z + data.w**2 + 0.3 * data.v).to_numpy()[:, None]
    onsets = 5 * (np.expm1(0.5 * rng.exponential(size=(n, 3))) / 0.5 / risk) ** (1 / 1.5)
    is_positive = onsets < data[["time"]].to_numpy()
    first = onsets[:, 0]
    left = np.maximum(np.floor(np.minimum(first, 7) - (shift := rng.uniform(size=n))) + shift, 0)
    return data.assign(
        u=row * 0.618 % 1,
        year=2000 + 4 * (row % 3),
        status=is_positive[:, 0].astype(int),
        positives=(is_positive & (np.arange(3) < data[["tested"]].to_numpy())).sum(axis=1),
        left=left,
        right=np.where(first < 7, np.where(left > 0, left + 1, shift), np.inf),
        entry=np.where((row % 3 == 0) & (left > 1), 1.0, 0.0),
    )


DATA = cohort()


def model(names):
    """The formula and the options with these features."""
    arguments, terms, options = zip(("", "", {}), *(FEATURES[name] for name in names), strict=True)
    response = f"current_status(time, {'positives' if 'trials' in names else 'status'}"
    response = "interval(left, right" if {"interval", "entry"} & set(names) else response
    formula = f"{response}{''.join(arguments)}) ~ x + z + s(w){''.join(terms)}"
    return formula, {"n_jobs": 1} | {key: value for own in options for key, value in own.items()}


def fit(names, data=DATA, **more):
    formula, options = model(names)
    return cspl.fit(formula, data, **options | more)


fitted = functools.cache(fit)


def without(names, name):
    return tuple(own for own in names if own != name)


def numbers(result):
    return np.r_[result.params, result.bse, result.predict(DATA[:4], TIMES).to_numpy().ravel()]


def refusal(*names):
    words = REFUSED.get(" ".join(names))
    return pytest.raises(ValueError, match=words) if words else nullcontext()


def a_row_for_each(column):
    rows = DATA.loc[DATA.index.repeat(DATA[column])]
    return rows.assign(nth=rows.groupby(level=0).cumcount()).reset_index(drop=True)


def check_equivalent_fits(names):
    found, close = fitted(names), {"rtol": 1e-3, "atol": 1e-4}
    if "weights" in names:
        same = fit(without(names, "weights"), a_row_for_each("count"))
        assert_allclose(numbers(found), numbers(same), **close)
    if "trials" in names:
        rows = a_row_for_each("tested").eval("status = nth < positives")
        assert_allclose(numbers(found), numbers(fit(without(names, "trials"), rows)), **close)
    if "offset" in names:  # beside its own slope, it takes 1 from that slope
        shifted = numbers(found)
        shifted[list(found.params.index).index("x")] += 1
        assert_allclose(shifted, numbers(fitted(without(names, "offset"))), **close)
    if "estimate" in names:
        assert_allclose(found.params, fit(names, link=found.alpha).params, **close)
    if "cluster" in names:  # only the smoothing and the covariances depend on it
        same = fit(without(names, "cluster"), smoothing=found.smoothing)
        assert_allclose(found.params, same.params, **close)
    if "survey" in names:  # the weights' scale and the units' labels mean nothing
        same = fit(names, DATA.eval("weight = weight / 7\nhome = -home"))
        assert_allclose(numbers(found), numbers(same), **close)


@pytest.mark.parametrize(
    "names",
    [pair for pair in itertools.combinations(FEATURES, 2) if not set(pair) <= LINKS],
    ids=" ".join,
)
def test_two_features_of_the_model(names):
    with refusal(*names):
        found = fitted(names)
    if " ".join(names) in REFUSED:
        return
    assert found.converged and np.isfinite(numbers(found)).all()
    for name in set(names) - {"interval"} if "entry" in names else names:  # entry implies it
        other = numbers(fitted(without(names, name)))
        assert other.shape != numbers(found).shape or not np.allclose(other, numbers(found))
    assert_allclose(numbers(fit(names, DATA[::-1])), numbers(found), rtol=1e-4, atol=1e-5)
    check_equivalent_fits(names)


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    DATA.to_parquet(path := tmp_path_factory.mktemp("pairs") / "rows.parquet", row_group_size=300)
    with dask.config.set(scheduler="synchronous"):
        yield {"streaming": (path, {"memory": 0}), "dask": (dd.from_pandas(DATA, 2), {})}


def saved(result, folder):
    result.save(folder / "model.json")
    return cspl.load(folder / "model.json")


def bootstrap(names, data=DATA, n_boot=4, **more):
    formula, options = model(names)
    return cspl.bootstrap(formula, data, n_boot, seed=0, **options | more)


@pytest.mark.parametrize("source", ["streaming", "dask"])
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_from_partitions(name, source, sources):
    data, options = sources[source]
    # An offset is centred on the first partition, so its two fits start from different points.
    strict = {"tol": 1e-8} if name == "offset" else {}
    found = fit((name,), data, **options | strict)
    assert_allclose(numbers(found), numbers(fitted((name,), **strict)), rtol=1e-6)


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_is_saved(name, tmp_path):
    found = fitted((name,))
    assert saved(found, tmp_path).summary().as_dict() == found.summary().as_dict()
    assert_allclose(numbers(saved(found, tmp_path)), numbers(found), rtol=1e-12)


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_is_resampled(name):
    boot, found = bootstrap((name,), n_boot=16), fitted((name,))
    assert_allclose(boot.params, found.params)
    assert boot.n_failed == 0 and np.isfinite(numbers(boot)).all()
    # A ratio of effects, because an estimated link leaves their common scale far from normal.
    (x, z), covariance = found.params[["x", "z"]], found.cov_params().loc[["x", "z"], ["x", "z"]]
    slope = np.array([-z / x**2, 1 / x])
    spread = boot.draws.eval("z / x").std() / np.sqrt(slope @ covariance @ slope)
    assert 1 / 2.5 < spread < 2.5  # five times the error of 16 draws


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_is_checked(name):
    with refusal(name, "goodness_of_fit"):
        test = fitted((name,)).goodness_of_fit(DATA, 50, seed=0)
        assert test.pvalues.between(0, 1, inclusive="right").all()
        reversed_rows = fitted((name,)).goodness_of_fit(DATA[::-1], 50, seed=0)
        assert_allclose(reversed_rows.table["statistic"], test.table["statistic"], rtol=1e-6)


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_is_tested_for_proportionality(name):
    with refusal(name, "test_proportionality"):
        table = fitted((name,)).test_proportionality(DATA).table
        assert (table["df"] == 2).all() and table["pvalue"].between(0, 1, inclusive="neither").all()
        assert_allclose(fitted((name,)).test_proportionality(DATA[::-1]).table, table, rtol=1e-6)
    if name in ("weights", "trials"):
        rows = a_row_for_each("count" if name == "weights" else "tested")
        rows = rows.eval("status = nth < positives") if name == "trials" else rows
        assert_allclose(fit((), rows).test_proportionality(rows).table, table, rtol=2e-3)


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_is_standardized(name):
    found, column = fitted((name,)), {"weights": "count", "trials": "tested", "survey": "weight"}
    each = found.predict(DATA.assign(z=1), TIMES)["estimate"].to_numpy().reshape(-1, len(TIMES))
    expected = np.average(each, axis=0, weights=DATA.get(column.get(name)))
    for population in (False, True):
        mean = found.standardize(DATA, TIMES, at={"z": 1}, population=population)
        assert_allclose(mean["estimate"], expected)
        assert mean.eval("0 < lower < estimate < upper < 1").all()


def answers(result, data):
    return np.r_[
        result.standardize(data, TIMES).to_numpy().ravel(),
        result.goodness_of_fit(data, 50, seed=0).pvalues,
    ]


@pytest.mark.parametrize("source", ["streaming", "dask"])
def test_a_partitioned_fit_is_saved_checked_and_standardized(source, sources, tmp_path):
    data, options = sources[source]
    found = fit((), data, **options)
    for own in found, saved(found, tmp_path):
        assert_allclose(answers(own, data), answers(fitted(()), DATA), rtol=1e-6)


def test_the_bootstrap_with_the_other_ways_of_using_a_model(sources, tmp_path):
    boot, path = bootstrap(()), sources["streaming"][0]
    assert_allclose(bootstrap((), sources["dask"][0]).draws, boot.draws)
    assert_allclose(answers(saved(boot.fit, tmp_path), DATA), answers(fitted(()), DATA))
    means = (own.standardize(DATA, TIMES)["estimate"] for own in (boot, fitted(())))
    assert_allclose(*means)
    with pytest.raises(ValueError, match=r"bootstrap.*memory"):
        bootstrap((), path, memory=0)
    for name in ("save", "goodness_of_fit"):
        with pytest.raises(AttributeError, match=rf"use \.fit\.{name}"):
            getattr(boot, name)


def test_a_dask_frame_has_no_memory_budget(sources):
    with pytest.warns(UserWarning, match="memory has no effect"):
        fit((), sources["dask"][0], memory=0)


# Subjects with several rows. Each has one at time 0, and one at each of its two bounds.
COHORT_RESPONSES = {
    "visits": "visits(id, time, status",
    "start-stop": "interval(left, right, entry=time, id=id",
}
REFUSED_IN_COHORTS = {
    "trials": "no argument 'trials'",
    "firth": "firth=True is not available where covariates change",
    "period": "needs current_status",
    "reversion": "no argument 'reversion'",
    "visits validated": "validated",
    "start-stop validated": "no argument 'specificity'",
    "start-stop imperfect": "no argument 'sensitivity'",
}


def in_rows(response, change):
    """The subjects of DATA, with x moved by `change` times v from halfway to their first bound."""
    subjects = DATA.assign(id=DATA.index, status=0, moved=DATA.x + change * DATA.v)
    middle = subjects.left.where(subjects.left > 0, subjects.right) / 2
    if response == "start-stop":
        first = subjects.assign(time=0.0, left=middle, right=np.inf)
        # Nobody is known to be free of the event halfway to a first test that was positive.
        is_cut = subjects.left > 0
        last = subjects.assign(time=middle * is_cut, x=subjects.moved.where(is_cut, subjects.x))
        return pd.concat([first[is_cut], last], ignore_index=True)
    moved = subjects.assign(x=subjects.moved.where(subjects.left > 0, subjects.x))
    rows = [subjects.assign(time=0.0), moved.assign(time=middle, status=np.nan)]
    rows += [moved.eval("time = left").query("left > 0")]
    rows += [moved.eval("time = right").query("right < inf").assign(status=1)]
    return pd.concat(rows, ignore_index=True)


def fit_cohort(response, names, change=0.5):
    formula, options = model(names)
    arguments = "".join(FEATURES[name][0] for name in names)
    formula = f"{COHORT_RESPONSES[response]}{arguments}) ~{formula.partition('~')[2]}"
    return cspl.fit(formula, in_rows(response, change), **options)


def fixed_numbers(result):
    subjects = DATA[:4].drop(columns="time")
    return np.r_[result.params, result.bse, result.predict(subjects, TIMES).to_numpy().ravel()]


@pytest.mark.parametrize("name", [own for own in FEATURES if own not in ("interval", "entry")])
def test_a_feature_in_a_cohort_whose_covariates_change(name, tmp_path):
    found, close = {}, {"rtol": 1e-3, "atol": 1e-4}
    for response in COHORT_RESPONSES:
        words = REFUSED_IN_COHORTS.get(name) or REFUSED_IN_COHORTS.get(f"{response} {name}")
        with pytest.raises(ValueError, match=words) if words else nullcontext():
            found[response] = fit_cohort(response, (name,))
    if not found:
        return
    first, *others = map(fixed_numbers, found.values())
    assert all(own.converged for own in found.values()) and np.isfinite(first).all()
    loaded = saved(found["visits"], tmp_path)
    assert loaded.summary().as_dict() == found["visits"].summary().as_dict()
    assert_allclose(fixed_numbers(loaded), first, rtol=1e-12)
    plain = fixed_numbers(fit_cohort("visits", ()))
    assert plain.shape != first.shape or not np.allclose(plain, first)
    for other in others:  # a change too small to matter takes the same route as any other
        assert_allclose(other, first, **close)
        barely, same = fit_cohort("visits", (name,), 1e-9), fitted(("interval", name))
        assert_allclose(barely.params, same.params, atol=0.1 * same.bse.min())
        assert_allclose(barely.bse, same.bse, rtol=0.02)
        assert_allclose(fixed_numbers(fit_cohort("visits", (name,), 0)), numbers(same), **close)
