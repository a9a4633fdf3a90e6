import itertools

import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.formulas import assert_has_columns, cohort, fitted, names

DATA = cohort(2000)

FORMULAS = [
    "1",
    "x + y",
    "sex + race + x",
    "sex*race",
    "sex:race",
    "race + sex:race",
    "sex:race:site",
    "x:race",
    "x + race:x",
    "x:y + sex",
    "race/x",
    "x %in% race",
    "(x + y + sex + race)**2 - x:y",
    "(x + sex + race)^3",
    "(x + y)*(sex + site)",
    "C(k) + C(y > 0) + C(k // 2):x",
    "C(k / 2)",
    'C(race, Treatment("c"))*sex',
    "C(race, Treatment(reference='b'))",
    "C(race, contr.treatment(base='d')) + C(k, contr.treatment(2))",
    "C(race, contr.sum)*x + C(site, Sum)",
    "C(race, contr.sum):sex",
    "C(race, contr.helmert) + C(site, contr.diff) + C(k, contr.poly)",
    "C(race, levels=['d', 'a', 'c', 'b'])",
    "grade + flag + flag:sex",
    "C(flag)",
    "I(x**2) + {x+y} + I(-x) + I(x%2)",
    "I(1e-3*x)",
    "np.log2(x)",
    "log10(x)",
    "log(x) + np.log1p(x) + exp(y) + np.sqrt(x) + abs(y)",
    "np.minimum(x, 2) + np.maximum(x, y)",
    "I(x > 2) + I((y>0) & (x<=3)) + I(~flag | (sex == 'male')) + I(race != \"a\")",
    "`odd name` + log(`odd name`) + log(`x`)",
    "Q('odd name'):sex",
    "age.years",
    "center(x) + scale(y) + I(center(x)**2) + scale(log(x)):sex",
    "poly(x, 4) + poly(y, degree=2):sex",
    "poly(x, 3, raw=True)",
]


def assert_same_as_formulaic(rhs):
    fit = fitted(rhs, DATA)
    expected = formulaic.model_matrix(rhs, DATA).drop(columns="Intercept")
    assert names(fit) == list(expected.columns)
    assert_has_columns(fit, DATA, expected)


@pytest.mark.parametrize("rhs", FORMULAS)
def test_names_and_values(rhs):
    assert_same_as_formulaic(rhs)


NAMES = ["sex", "race", "site", "x", "y"]
PRODUCTS = [":".join(p) for n in (1, 2, 3, 4) for p in itertools.permutations(NAMES, n)]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(PRODUCTS + NAMES * 10), min_size=1, max_size=4))
def test_any_set_of_interactions(terms):
    assert_same_as_formulaic(" + ".join(terms))


def test_three_or_more_exclusive_indicators_are_one_coded_column():
    """Only the speed would show it."""
    terms = fitted("sex + race + site + race:site + race:x", DATA)._encoder.terms
    owners = [(term.part, set(term.owners)) for term in terms[1:]]
    assert owners[:2] == [("coded", {"race"}), ("coded", {"race:site"})]
    assert owners[2:] == [("dense", {"sex", "site", "race:x"})]
