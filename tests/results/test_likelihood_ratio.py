import numpy as np
import pytest
from support.dense import penalty_root
from support.sameness import saved_model

import cspl


def penalised(fit):
    """Twice the log-likelihood, less eta's penalty."""
    model = saved_model(fit)
    root = penalty_root(np.array(model["curves"][0]["breaks"]), 3, 2)
    roughness = np.square(root @ model["coefficients"][: root.shape[1]]).sum()
    return 2 * fit.llf - fit.smoothing["eta"] * roughness


def rising(seed, n=2000):
    rng = np.random.default_rng(seed)
    time, x = rng.uniform(20, 80, n), rng.normal(size=n)
    status = rng.exponential(size=n) < 0.01 * np.expm1(0.06 * time) * np.exp(0.1 * x)
    return {"t": time, "y": status, "x": x, "g": np.arange(n) % 8, "u": rng.uniform(size=n)}


def test_a_shared_curve_is_compared_at_one_smoothing():
    def fit(terms, smoothing):
        return cspl.fit(f"current_status(t, y) ~ {terms}", rising(0), smoothing=smoothing)

    exact = penalised(fit("x", 0.1)) - penalised(fit("1", 0.1))
    assert fit("x", 0.1).compare_lr_test(fit("1", 0.1)).statistic == pytest.approx(exact)
    for full, restricted in [(fit("x", 0.05), fit("1", 0.1)), (fit("x", 0.1), fit("1", 0.05))]:
        assert abs(2 * (full.llf - restricted.llf) - exact) > 0.2
        test = full.compare_lr_test(restricted)
        assert (test.statistic, test.df) == (pytest.approx(exact, abs=0.02), 1)


def test_fits_that_differ_only_in_smoothing_test_that():
    rough, straight = (
        cspl.fit("current_status(t, y) ~ x", rising(0), smoothing=s) for s in (0.001, 1e4)
    )
    test = rough.compare_lr_test(straight)
    assert test.statistic == pytest.approx(2 * (rough.llf - straight.llf)) and test.df > 2
    with pytest.raises(ValueError, match="no smaller"):
        straight.compare_lr_test(rough)


@pytest.mark.parametrize("by_formula", [True, False])
def test_an_arm_that_loosens_the_baseline_keeps_one_degree_of_freedom(by_formula):
    rng = np.random.default_rng(1)
    arm, x = rng.integers(0, 2, 3000) * 1.0, rng.normal(size=3000)
    onset, end = rng.exponential(2000, 3000) * np.exp(-0.5 * x), np.where(arm, 365, 120)
    data = {"l": np.minimum(onset, end), "r": np.where(onset < end, onset, np.inf)}

    def fit(*names, **options):
        columns = {name: {"arm": arm, "x": x}[name] for name in names}
        if by_formula:
            return cspl.fit(f"interval(l, r) ~ {' + '.join(names)}", data | columns, **options)
        response = cspl.interval(data["l"], data["r"])
        return cspl.fit_arrays(response, np.column_stack([*columns.values()]), **options)

    full, restricted = fit("arm", "x"), fit("x")
    assert full.edf["eta"] > restricted.edf["eta"] + 4
    exact = penalised(full) - penalised(fit("x", smoothing=full.smoothing))
    test = full.compare_lr_test(restricted)
    assert (test.statistic, test.df) == (pytest.approx(exact, abs=0.1), 1)
    assert "quadratic approximation" in test.name


def test_equal_strata_are_seldom_told_apart():
    rejected = 0
    for seed in range(120):
        data = rising(seed)
        full, restricted = (
            cspl.fit(f"current_status(t, y) ~ {kind}(g)", data) for kind in ("strata", "C")
        )
        rejected += full.compare_lr_test(restricted).pvalue < 0.05
    assert rejected <= 12  # 1 in 140 under the nominal size


def test_the_aic_counts_how_the_fit_follows_the_data_through_its_smoothing():
    """Stein's degrees of freedom: the summed change of each fitted count with the observed one."""
    positives, totals = np.array([4000.0, 5110, 6000]), np.full(3, 10_000)

    def fit(counts, **options):
        response = cspl.current_status(np.exp([1, 2, 3]), counts, totals)
        return cspl.fit_arrays(response, link="po", **options)

    def fitted(counts):
        return fit(counts).predict(times=np.exp([1, 2, 3])).estimate.to_numpy() * totals

    stein = sum((fitted(positives + e) - fitted(positives - e)) @ e / 2 for e in np.eye(3))
    chosen = fit(positives)
    assert stein > chosen.edf.sum() + 0.5
    assert chosen.aic / 2 + chosen.llf == pytest.approx(stein, abs=0.01)
    assert chosen.summary().as_dict()["aic"] == chosen.aic
    fixed = fit(positives, smoothing=2 * chosen.smoothing)
    assert fixed.aic / 2 + fixed.llf == pytest.approx(fixed.edf.sum())
