"""Penalised fits against dense scores, and what must not change a robust covariance."""

import functools
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.dense import Dense
from support.dense_samples import by_arrays, interval_sample, status_sample

import cspl
from cspl._data import partitions
from cspl._formula import keys as cluster_keys
from cspl._inference import cluster_scores, small_sample

FORMULA = "current_status(time, status) ~ z + x + s(w)"
DESIGN = cspl.Survey("weight", "psu", "stratum")


def errors_of(fit):
    """The coefficients' standard errors, then the widths of eta's band."""
    curve = fit.transformation([0.5, 1, 2])
    return np.r_[fit.bse, curve["upper"] - curve["lower"]]


def sums_by_cluster(model, theta, clusters, observed):
    weight, totals = model.weight, model.totals
    scores = []
    for cluster in np.unique(clusters):
        model.weight, model.totals = weight * (clusters == cluster), totals * (clusters == cluster)
        scores.append(model.sums(theta, observed=observed)[1:3])
    model.weight, model.totals = weight, totals
    return map(np.array, zip(*scores, strict=True))


def with_test_error(link):
    return status_sample(link=link) | {"se": np.full(300, 0.95), "sp": np.full(300, 0.97)}


@pytest.mark.parametrize("link", ["ph", 0.5, "probit"])
@pytest.mark.parametrize(
    "draw", [status_sample, with_test_error, functools.partial(interval_sample, 1500, entry=True)]
)
def test_a_penalised_fit_matches_dense_scores(monkeypatch, draw, link):
    data = draw(link=link)
    clusters = np.arange(len(data["z1"])) % 35
    fits = []
    for need in (0, 1):
        monkeypatch.setattr(small_sample.Leverages, "need", lambda *_, need=need: need)
        fits += [by_arrays(data, link=link, cluster=clusters, knots=5, smoothing=0.01, tol=1e-9)]
    fit, corrected = fits
    model = Dense(data, link, like=fit._estimate.basis)
    theta, root = model.theta_of(fit), model.root(fit.smoothing)
    information = model.sums(theta, observed="left" in data)[2]
    assert np.linalg.eigvalsh(information)[0] > -1e-9  # delayed entry can make it indefinite
    inverse = np.linalg.inv(information + root.T @ root)
    scores, informations = sums_by_cluster(model, theta, clusters, "left" in data)
    meat = 35 * np.cov(scores.T)
    linear = slice(-model.n_linear, None)
    assert_allclose(fit.cov_params(), (inverse @ meat @ inverse)[linear, linear], rtol=1e-5)
    influences = []
    for score, own in zip(scores, informations, strict=True):
        leverages, vectors = np.linalg.eig(own @ inverse)
        factors = (1 - leverages.real.clip(0)) ** -0.5
        influences.append((inverse @ (vectors * factors) @ np.linalg.solve(vectors, score)).real)
    sandwich = np.transpose(influences) @ influences
    assert_allclose(corrected.cov_params(), sandwich[linear, linear], rtol=1e-5)

    prior = 0
    for curve, smoothing in enumerate(np.diag(fit.smoothing)):
        own = model.root(smoothing)
        robust, plain = (np.trace(own @ inverse @ m @ inverse @ own.T) for m in (meat, information))
        effect = 1 + (robust / plain - 1) / (1 - fit.edf.iloc[curve] / 34)
        prior = prior + own.T @ own * np.clip(2 * effect - 1.2, 1, max(effect, 1))
    times = np.array([0.5, 1.0])
    one = {name: np.repeat(values[0], 2) for name, values in data.items()}
    rows = Dense(one, link, like=fit._estimate.basis).design(times) @ model.Q
    bands = rows @ inverse @ (meat + prior) @ inverse @ rows.T
    as_known = type(fit)(replace(fit._estimate, allows_for_smoothing=False), None)
    curve = as_known.predict({name: values[:1] for name, values in one.items()}, times, kind="link")
    reach = stats.t.ppf(0.975, 34) * np.sqrt(bands.diagonal())
    assert_allclose(curve["upper"] - curve["estimate"], reach, rtol=1e-5)


def test_repeating_every_subject_adds_no_precision(cohort):
    cohort["person"] = np.arange(len(cohort))
    options = {"cluster": "person", "knots": 5}
    once = cspl.fit(FORMULA, cohort, smoothing=0.01, **options)
    thrice = cspl.fit(FORMULA, pd.concat([cohort] * 3), smoothing=0.03, **options)
    assert_allclose(thrice.cov_params(), once.cov_params(), rtol=1e-5)


@pytest.mark.parametrize("factor", [1e-9, 1e9 / 3])
@pytest.mark.parametrize("psu", ["psu", None])
def test_rescaling_survey_weights_changes_nothing(cohort, psu, factor):
    design = cspl.Survey("weight", psu, "stratum")
    first = cspl.fit(FORMULA, cohort, survey=design)
    second = cspl.fit(FORMULA, cohort.assign(weight=cohort["weight"] * factor), survey=design)
    for ours, theirs in zip(*(f._estimate.basis.splines for f in (first, second)), strict=True):
        assert_array_equal(ours.breaks, theirs.breaks)
    assert_allclose(second.smoothing, first.smoothing, rtol=1e-5)
    assert_allclose(second.params, first.params, rtol=1e-7)
    assert_allclose(errors_of(second), errors_of(first), rtol=1e-7)
    assert second.nobs == first.nobs == 1800


def test_equal_weights_in_one_stratum_are_plain_clusters(cohort):
    clustered = cspl.fit(FORMULA, cohort, cluster="unit")
    sampled = cspl.fit(FORMULA, cohort, survey=cspl.Survey(7, "unit"))
    assert_allclose(errors_of(sampled), errors_of(clustered), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"cluster": "unit"}, {"survey": DESIGN}, {"survey": cspl.Survey("weight", strata="stratum")}],
)
def test_grouped_weighted_and_expanded_rows_agree(cohort, options):
    cohort, rng = cohort.head(600).copy(), np.random.default_rng(0)
    cohort["tested"], cohort["copies"] = rng.integers(1, 4, (2, len(cohort)))
    cohort["status"] = rng.binomial(cohort["tested"], 0.1 + 0.8 * cohort["status"])
    people = cohort.loc[cohort.index.repeat(cohort["tested"])]
    people = people.assign(status=people.groupby(level=0).cumcount() < people["status"])
    expanded = people.iloc[np.repeat(np.arange(len(people)), people["copies"])]
    expected = errors_of(cspl.fit(FORMULA, expanded, **options))
    weighted = cspl.fit(FORMULA, people, weights="copies", **options)
    counted = FORMULA.replace("status)", "status, trials=tested)")
    grouped = cspl.fit(counted, cohort, weights="copies", **options)
    assert_allclose(errors_of(weighted), expected, rtol=1e-5)
    assert_allclose(errors_of(grouped), expected, rtol=1e-5)


def test_without_psus_each_subject_is_one_even_with_delayed_entry(monkeypatch):
    monkeypatch.setattr(small_sample.Leverages, "need", lambda *_: 0)  # only PSUs get CR2
    data = interval_sample(entry=True)
    size = len(data["left"])
    rng = np.random.default_rng(1)
    weights, copies = rng.uniform(1, 3, size), rng.integers(1, 3, size)
    rows = np.repeat(np.arange(size), copies)
    expanded = {name: values[rows] for name, values in data.items()}
    explicit = by_arrays(expanded, survey=cspl.Survey(weights[rows], np.arange(rows.size)))
    implicit = by_arrays(data | {"weight": copies}, survey=cspl.Survey(weights))
    assert_allclose(errors_of(implicit), errors_of(explicit), rtol=1e-5)


RELABELLINGS = {
    "negative": lambda ids: -ids,
    "sparse": lambda ids: ids * 10**15 - 7,
    "unsigned": lambda ids: ids.astype(np.uint64) + np.uint64(2**63),
    "fractions": lambda ids: ids / 10,
    "float32": lambda ids: (ids / 10).astype(np.float32),
    "text": lambda ids: "é" + ids.astype(str),
    "bytes": lambda ids: ids.to_numpy().astype("S"),
    "category": lambda ids: ids.astype("category"),
    "text category": lambda ids: ids.astype(str).astype("category"),
    "nullable": lambda ids: ids.astype("Int64"),
    "huge": lambda ids: ids.astype(object) + 10**30,
    "mixed": lambda ids: pd.Series([k if k % 2 else f"u{k}" for k in ids]),
    "dates": lambda ids: pd.to_datetime(ids, unit="D"),
}


@pytest.mark.parametrize("relabel", RELABELLINGS.values(), ids=RELABELLINGS)
def test_ids_of_any_type(cohort, monkeypatch, relabel):
    monkeypatch.setattr("cspl._terms.term.Terms.block_rows", 256)
    cohort, quick = cohort.head(600), {"smoothing": np.inf, "knots": 1, "n_jobs": 1}
    ids = {name: relabel(cohort[name]) for name in ("unit", "psu", "stratum")}
    columns = cspl.current_status(cohort["time"], cohort["status"]), cohort[["z", "x"]], cohort["w"]
    for named, arrays in [
        ({"cluster": "unit"}, {"cluster": ids["unit"]}),
        ({"survey": DESIGN}, {"survey": cspl.Survey(cohort["weight"], ids["psu"], ids["stratum"])}),
    ]:
        expected = cspl.fit(FORMULA, cohort, **named, **quick).conf_int()
        assert_allclose(
            cspl.fit(FORMULA, cohort.assign(**ids), **named, **quick).conf_int(), expected
        )
        assert_allclose(cspl.fit_arrays(*columns, **arrays, **quick).conf_int(), expected)


@pytest.mark.parametrize("cells", [None, 1000])
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("kind", ["cluster", "survey"])
def test_blocks_batches_and_threads_do_not_matter(monkeypatch, kind, size, order, cells):
    data = interval_sample(1200, entry=True)
    rng = np.random.default_rng(2)
    ids = np.arange(len(data["left"])) // size
    ids = ids if order == "sorted" else rng.permutation(ids)
    design = cspl.Survey(rng.uniform(1, 3, ids.size), ids // 5, ids % 5)
    options = {"knots": 4, "smoothing": 0.01, "tol": 1e-9}
    options[kind] = ids if kind == "cluster" else design
    whole = by_arrays(data, **options)
    monkeypatch.setattr("cspl._terms.term.Terms.block_rows", 256)
    if cells:
        monkeypatch.setattr(cluster_scores, "_FINISHED_CELLS", cells)
        monkeypatch.setattr(cluster_scores, "_CARRIED_CELLS", 2 * cells)
        monkeypatch.setattr(cluster_keys, "_UNSORTED_KEYS", 10)
    serial, threaded = (by_arrays(data, n_jobs=jobs, **options) for jobs in (1, 3))
    assert_allclose(errors_of(serial), errors_of(whole), rtol=1e-8)
    assert_array_equal(errors_of(threaded), errors_of(serial))


@pytest.mark.parametrize("size", [2, 20])
def test_partial_sums_may_be_pickled_and_combined_in_a_tree(cohort, monkeypatch, size):
    def in_a_tree(self, function, combine, *args):
        level = [function(part, *pickle.loads(pickle.dumps(args))) for part in self.parts]
        while len(level) > 1:
            level = pickle.loads(pickle.dumps(level))
            level = [functools.reduce(combine, level[k : k + 2]) for k in range(0, len(level), 2)]
        return level[0]

    ids = np.arange(len(cohort)) % (len(cohort) // size)
    expected = errors_of(cspl.fit(FORMULA, cohort, cluster=ids, knots=30))
    monkeypatch.setattr("cspl._terms.term.Terms.block_rows", 256)
    monkeypatch.setattr(partitions.InMemory, "reduce", in_a_tree)
    assert_allclose(errors_of(cspl.fit(FORMULA, cohort, cluster=ids, knots=30)), expected, 1e-6)


KEYS = st.integers(-100, 100) | st.integers(-(2**63), 2**63 - 1)


@given(st.sets(st.integers(-20, 20)) | st.sets(KEYS, max_size=200), st.lists(KEYS))
def test_an_index_finds_its_keys_and_no_others(held, others):
    held = sorted(held)
    index = cluster_keys.KeyIndex(np.array(held, np.int64))
    sought = others + held
    expected = [held.index(key) if key in held else -1 for key in sought]
    assert index.find(np.array(sought, np.int64)).tolist() == expected


def test_a_gap_in_one_partition_does_not_rename_its_ids():
    with_gap = cluster_keys.keys_of(np.array([3.0, -0.0, -8.0, np.nan]))
    assert_array_equal(with_gap[:3], cluster_keys.keys_of(np.array([3, 0, -8], np.int8)))


def test_integer_ids_need_no_pandas(tmp_path):
    script = """
import sys, numpy as np, cspl
rng = np.random.default_rng(0)
time, ids = rng.exponential(size=400), np.arange(400)
response = cspl.current_status(time, rng.exponential(size=400) < time)
cspl.fit_arrays(response, cluster=ids // 4)
cspl.fit_arrays(response, survey=cspl.Survey(1 + ids, ids // 4, ids // 40))
sys.exit("pandas" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
