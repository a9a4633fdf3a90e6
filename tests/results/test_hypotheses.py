import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cspl

MALE, WHITE, BOTH = "sex[T.male]", "race[T.White]", "sex[T.male]:race[T.White]"


@pytest.fixture(scope="module")
def fit(diabetes):
    return diabetes("sex * race + I(poverty + 1) + s(bmi)")


def by_hand(fit, rows, target=0):
    matrix = pd.DataFrame(rows, columns=fit.params.index).fillna(0).to_numpy(dtype=float)
    gap = matrix @ fit.params.to_numpy() - target
    return gap @ np.linalg.solve(matrix @ fit.cov_params().to_numpy() @ matrix.T, gap)


@pytest.mark.parametrize(
    ("text", "rows", "target"),
    [
        (MALE, [{MALE: 1}], 0),
        (f"{BOTH}={MALE}", [{BOTH: 1, MALE: -1}], 0),
        (f"{MALE} = {WHITE} = 0.5", [{MALE: 1}, {WHITE: 1}], 0.5),
        (f"-2*({MALE} - `{WHITE}`/4) + 1e-1 == 1", [{MALE: -2, WHITE: 0.5}], 0.9),
        ("I(poverty + 1) = -.1, sex", [{"I(poverty + 1)": 1}, {MALE: 1}], [-0.1, 0]),
        ([MALE, WHITE, f"{MALE} + {WHITE} = 0"], [{MALE: 1}, {WHITE: 1}], 0),
        ("race", [{f"race[T.{r}]": 1} for r in ("Hispanic", "Mexican", "Other", "White")], 0),
    ],
)
def test_text_means_the_matrix(fit, text, rows, target):
    test, statistic = fit.wald_test(text), by_hand(fit, rows, target)
    assert (test.statistic, test.df) == (pytest.approx(statistic), len(rows))
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, len(rows)))
    assert fit.wald_test(pd.DataFrame(rows).fillna(0), target).statistic == pytest.approx(statistic)


def test_a_matrix_ignores_units_and_repeated_rows(diabetes, nhanes):
    plain, scaled = (diabetes("sex + bmi", nhanes.assign(bmi=nhanes["bmi"] * k)) for k in (1, 1e12))
    test = scaled.wald_test([[1, 0], [0, 1], [2, 0]])
    assert (test.statistic, test.df) == (pytest.approx(plain.wald_test(np.eye(2)).statistic), 2)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("sex[T.mael]", r"Did you mean 'sex\[T.male\]'"),
        ("s(bmi)", "is a smooth"),
        ("print('x')", "not a coefficient"),
        ("sex * sex", "not linear"),
        ("sex = 1, sex = 2", "contradicts"),
        ("sex = sex", "restricts no"),
        ("race = sex", "several coefficients"),
        ("sex / 0", "not finite"),
        ("sex =", "it ends"),
        ("(" * 500, "too deeply"),
        ([1, 0], "a column for each"),
    ],
)
def test_bad_hypotheses_are_explained(fit, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        fit.wald_test(hypothesis)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([MALE, BOTH, "race", "2", "0", "1e9", *"+-*/=,()` "]), max_size=7))
def test_any_text_gives_a_test_or_a_value_error(fit, tokens):
    try:
        test = fit.wald_test("".join(tokens))
    except ValueError as error:
        assert "hypothesis" in str(error)
    else:
        assert 0 <= test.pvalue <= 1


def test_clusters_give_hotellings_test(diabetes, nhanes):
    fit = diabetes("sex + race", cluster=np.arange(len(nhanes)) % 31)
    assert fit.wald_test("sex").pvalue == pytest.approx(fit.pvalues[MALE])
    ratio = by_hand(fit, [{MALE: 1}, {WHITE: 1}]) * 29 / (30 * 2)
    test = fit.wald_test([MALE, WHITE])
    assert test.pvalue == pytest.approx(stats.f.sf(ratio, 2, 29)) and "F(2, 29)" in str(test)
    few = diabetes("race", cluster=np.arange(len(nhanes)) % 4)
    with pytest.raises(ValueError, match="only 3 degrees"):
        few.wald_test("race")


def test_bad_fits_do_not_pass_for_good(diabetes, unconverged, separated):
    with pytest.warns(cspl.ConvergenceWarning):
        assert "NOT CONVERGED" in str(unconverged.wald_test("sex"))
    with pytest.warns(cspl.SeparationWarning):
        separated.wald_test("rare")
    with pytest.raises(ValueError, match="did not converge"):
        unconverged.compare_lr_test(diabetes("sex"))


def test_without_penalties_the_likelihood_ratio_test_is_the_classical_one(diabetes):
    full, small = (diabetes(terms, smoothing=np.inf) for terms in ("sex + race", "sex"))
    test = full.compare_lr_test(small)
    assert test.df == pytest.approx(4)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (full.llf - small.llf), 4))


@pytest.mark.parametrize(
    ("large", "small"),
    [
        ("s(bmi)", "bmi"),
        ("sex + s(bmi)", "sex"),
        ("sex + bmi:sex", "sex + bmi"),
        ("poly(bmi, 3)", "poly(bmi, 2)"),
        ("sex + s(bmi, by=sex)", "sex + s(bmi)"),
        ("bmi + strata(sex)", "bmi + C(sex)"),
    ],
)
def test_nesting_goes_one_way(diabetes, large, small):
    full, restricted = diabetes(large), diabetes(small)
    test = full.compare_lr_test(restricted)
    assert test.df >= 1 and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, test.df))
    with pytest.raises(ValueError, match="Swap them"):
        restricted.compare_lr_test(full)


def test_array_columns_may_shift(nhanes):
    response = cspl.current_status(nhanes["age"], nhanes["diabetes"])
    both = cspl.fit_arrays(response, smooth=nhanes[["bmi", "poverty"]])
    one, other = (cspl.fit_arrays(response, smooth=nhanes["poverty"] + k) for k in (0, 1))
    assert both.compare_lr_test(one).pvalue < 1e-6
    with pytest.raises(ValueError, match="not nested"):
        both.compare_lr_test(other)


def test_fits_that_cannot_be_compared_are_refused(diabetes, nhanes):
    full, ids = diabetes("sex + bmi"), np.arange(len(nhanes)) % 50
    for restricted, message in [
        (diabetes("race"), "only the restricted one has race"),
        (diabetes("sex", nhanes[1:]), "same rows"),
        (diabetes("sex", nhanes.assign(age=nhanes["age"] + 1)), "same rows"),
        (diabetes("sex", link="po"), "different links"),
        (diabetes("sex", method="published"), "method"),
        (diabetes("sex", cluster=ids), "cluster fit"),
        (diabetes("sex", survey=cspl.Survey(ids + 1.0, ids)), "survey fit"),
        (full, "no smaller"),
    ]:
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(restricted)
