import builtins
import contextlib
import pickle
import string
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.formulas import cohort

import cspl
from cspl import DataError
from cspl._formula import parse

LHS = "current_status(t, d) ~ "
DATA = cohort(40)


def test_a_formula_lists_its_columns():
    formula = parse(
        "current_status(age/12, pos, trials=pos+neg, sensitivity=se) ~ "
        "sex + C(k) + log(x) + I(town == 'a') + s(bmi, by=g) + strata(site)"
    )
    assert formula.response_columns == ("age", "pos", "neg", "se")
    assert formula.covariate_columns == ("sex", "k", "x", "town", "g", "bmi", "site")
    assert formula.columns == formula.response_columns + formula.covariate_columns
    assert formula.numeric_columns == ("age", "pos", "neg", "se", "x", "bmi")
    assert formula.categorical_columns == ("k", "g", "site")
    assert formula.lhs == "current_status(age / 12, pos, trials=pos + neg, sensitivity=se)"
    assert pickle.loads(pickle.dumps(formula)).rhs == formula.rhs


def test_spellings_of_one_design_share_a_right_hand_side():
    first = parse("interval(l, r)~a*b+s(x,5)+strata(u,v)+{p+q}")
    second = parse(LHS + "1 + s(x, knots=5) + `a` + b + a:b + {p + q} + strata(u) + strata(v)")
    assert first.rhs == second.rhs == parse(LHS + first.rhs).rhs
    assert parse(LHS + "s(x, 4)").rhs != parse(LHS + "s(x, 5)").rhs
    assert parse(LHS + "1").rhs == "1"


@pytest.mark.parametrize("name", ["class", "x.1", "age.years", "\u00b5g", "âge", "s", "log", "_0"])
def test_awkward_names_need_no_quoting(name):
    assert parse(f"{LHS}{name} + log({name}) + s({name} + 1)").covariate_columns == (name,)


def test_quoted_text_may_hold_any_symbol():
    formula = parse("current_status(`a ~ (b`, ~d) ~ C(g, Treatment('x) ~ #`')) + s(`w #)`)")
    assert formula.columns == ("a ~ (b", "d", "g", "w #)")


@pytest.mark.parametrize(
    ("rhs", "expected"),
    [
        ("s(x, by=g) + a:b + a", "a + g + a:b + s(x, by=g)"),
        ("C(g) + s(x, by=g)", "C(g) + s(x, by=g)"),
        ("strata(g, h) + s(x, by=g)", "s(x, by=g) + strata(g) + strata(h)"),
        ("s(x, by=g) + s(y, by=g)", "g + s(x, by=g) + s(y, by=g)"),
        ("(a + b)**999999", "a + b + a:b"),
        ("s(x, knots=[3, -1, 2.5])", "s(x, knots=[-1.0, 2.5, 3.0])"),
    ],
)
def test_expansion(rhs, expected):
    assert parse(LHS + rhs).rhs == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + y", "needs a response"),
        ("~ x", "needs a response"),
        ("y ~ x", "left-hand side must be"),
        ("current_status(t) ~ x", "needs the argument 'status'"),
        ("current_status(t, d, weight=w) ~ x", "no argument 'weight'"),
        ("interval(l, r, left=l) ~ x", "given twice"),
        ("current_status(scale(t), d) ~ x", "right-hand side"),
        ("current_status('t', d) ~ x", "backticks"),
        ("interval(l, r) ~ s(r)", r"'s\(r\)' reads the response's time 'r'"),
        (LHS + "x:log(t)", r"'log\(t\)' reads the response's time"),
        (LHS, "Nothing follows"),
        (LHS + "0 + x", "intercept"),
        (LHS + "x - 1", "intercept"),
        (LHS + "x +", "missing or out of place"),
        (LHS + "x y", "missing or out of place"),
        (LHS + "log(x", "not closed"),
        (LHS + "2*x", "number cannot be a term"),
        (LHS + ".", "Name each column"),
        (LHS + "x > 2", r"inside I\(\)"),
        (LHS + "s(x):g", "interaction"),
        (LHS + "strata(g)*x", "interaction"),
        (LHS + "log(s(x))", "inside another"),
        (LHS + "s(x) + s(x, 3)", "more than one smooth"),
        (LHS + "s(x, knots=2.5)", "count or a list"),
        (LHS + "s(x, knots=10000)", "at most 500"),
        (LHS + "I(x^2)", r"x\*\*2"),
        (LHS + "I(a == 1 & b == 2)", "each in brackets"),
        (LHS + "{x # + y}", "not a valid"),
        (LHS + "I(2)", "reads no column"),
        (LHS + "scale(center(x))", "nested"),
        (LHS + "C(scale(x) > 0)", "factor cannot"),
        (LHS + "open('f')", "'open' is not one of"),
        (LHS + "np.load('f')", "'np.load' is not one of"),
        (LHS + "x.mean()", "not one of"),
        (LHS + "I(x[0])", "only columns"),
        (LHS + "I([x for x in y])", "not a valid"),
        (LHS + "I(" + "-" * 5000 + "x)", "nested too deeply|not a valid"),
        (LHS + "I(" + "+".join("x" * 300) + ")", "nested too deeply"),
        (LHS + "I(x*1" + "0" * 400 + ")", "too large"),
        (LHS + f"({'+'.join(string.ascii_uppercase)})**20", "more than 1,000 terms"),
        (LHS + "*".join(string.ascii_uppercase), "more than 1,000 terms"),
        (LHS + "x + " * 6000 + "x", "longer than"),
        (None, "must be text"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_refusals(text, message):
    with pytest.raises(DataError, match=message):
        cspl.fit(text, DATA)


def test_long_and_deeply_bracketed_sums_parse():
    assert len(parse(LHS + " + ".join(f"x{k}" for k in range(1000))).linear) == 1000
    assert parse(LHS + "(" * 3000 + "x" + ")" * 3000).rhs == "x"


def fit_or_refuse(text):
    with contextlib.suppress(DataError):
        formula = parse(text)
        assert parse(f"{formula.lhs} ~ {formula.rhs}").rhs == formula.rhs
        cspl.fit(text, DATA)


WORDS = [
    "x",
    "y",
    "k",
    "sex",
    "race",
    "flag",
    "grade",
    "0",
    "1",
    "2",
    "1e308",
    "'a'",
    "None",
    "[1]",
]
CALLS = ["log", "I", "C", "s", "strata", "Q", "scale", "center", "poly", "minimum", "tripwire", ""]
SIGNS = ["+", "-", "*", "/", ":", "**", "%in%", "==", "<", "&", ",", ", by=", ", levels=", "%"]
PHRASES = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(CALLS), inner),
        st.builds("{} {} {}".format, inner, st.sampled_from(SIGNS), inner),
        st.builds(str.format, st.sampled_from(["{{{}}}", "-{}", "~{}"]), inner),
    ),
    max_leaves=6,
)
SOUP = st.lists(st.sampled_from([*WORDS, *CALLS, *SIGNS, *"(){}[]`'\"~|.\\ \n\0"])).map("".join)


@settings(max_examples=500)
@given(st.one_of(PHRASES, SOUP, st.text()))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_text_is_encoded_or_refused(text):
    for formula in (text, LHS + text, LHS + f"I({text})", f"current_status({text}) ~ x"):
        fit_or_refuse(formula)


@settings(max_examples=100)
@given(
    st.sampled_from(["tripwire()", "tripwire(x)", "x.tripwire()", "(lambda: tripwire())()"]),
    st.lists(st.sampled_from(["I({})", "C(x, {})", "s(x, {})", "{{{}}}", "x + {}", "log({})"])),
)
def test_a_call_outside_the_list_is_refused_wherever_it_stands(text, wrappers):
    calls = []
    for wrapper in wrappers:
        text = wrapper.format(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "tripwire", lambda *args: calls.append(args), raising=False)
        for formula in (LHS + text, f"current_status(t, {text}) ~ x"):
            with pytest.raises(DataError):
                cspl.fit(formula, DATA)
    assert not calls


def test_array_models_predict_without_pandas_or_formulaic():
    code = (
        "import sys, cspl;"
        "response = cspl.current_status(range(1, 9), [0, 1, 0, 0, 1, 1, 0, 1]);"
        "from cspl._formula import as_frame;"
        "cspl.fit_arrays(response, [0, 1] * 4)._encoder.covariates(as_frame({'z1': [1]}, ['z1']));"
        "assert not {'pandas', 'formulaic'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
