"""Turnbull's estimate from a formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cspl._api.screening import screen_columns, screen_subjects
from cspl._api.study import extras_of, load_frame, role_names
from cspl._errors import DataError, DataWarning, warn
from cspl._formula import Encoder, Formula, encode, parse
from cspl._npmle.sample import Sample
from cspl._npmle.turnbull import MAX_ITER, TOL
from cspl._options import OPTION_NAMES, Options, explains_unknown_options
from cspl._results.npmle import NPMLE

_MOST_NUMERIC_LEVELS = 20
_MOST_NOTES = 5
_ONLY_IN_FIT = dict.fromkeys(OPTION_NAMES, "it applies to cspl.fit alone") | {
    "cluster": "its log-rank test takes the subjects as independent, and the curves do not "
    "depend on clusters. Use cspl.fit for a cluster-robust test",
    "survey": "it has no design-based variance. weights= gives the weighted curves; "
    "use cspl.fit for tests",
    "memory": "it holds the columns that it needs in memory",
}


@explains_unknown_options(
    **{name: f"npmle has no option '{name}': {why}." for name, why in _ONLY_IN_FIT.items()}
)
def npmle(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    read: Mapping[str, Any] | None = None,
) -> NPMLE:
    """Estimate the event time's distribution in each group, with no model (Turnbull 1976).

    It maximises ``prod P(left < T <= right) / P(T > entry)`` over all distributions. For exact
    and right-censored times that is the Kaplan-Meier estimate, and for current status data the
    isotonic regression of the status.

    Parameters
    ----------
    formula : str
        A response as for `fit`, then ``~ 1`` or factors. Each combination of their levels has a
        curve. The log-rank test compares those outside ``strata()``.
    data : table or path
        As for `fit`. The columns that are needed are read into memory.
    weights : str or array_like, optional
        Frequency weights: how many subjects each row stands for.
    missing : {"drop", "raise"}, default "drop"
        Whether incomplete rows are dropped with a warning, or are an error.
    tol : float, default 1e-8
        The largest relative breach of the Karush-Kuhn-Tucker conditions at which to stop.
    max_iter : int, default 10000
        The most EM-ICM iterations for a curve.
    read : mapping, optional
        How to read an ambiguous file, as for `fit`.

    Returns
    -------
    NPMLE

    Warns
    -----
    ConvergenceWarning
    UserWarning
        If delayed entry lets a few early subjects decide the curve, or leaves a gap.

    Examples
    --------
    >>> fit = cspl.npmle("interval(left, right) ~ treatment", cspl.datasets.load("cosmesis"))
    >>> fit.logrank().pvalue < 0.01
    True
    """
    options = Options.among(locals())
    parsed = parse(formula)
    grouped = _with_factors_as_strata(parsed)
    frame = load_frame([parsed], data, options)
    encoder, rows, counts = encode(grouped, frame, extras_of(role_names(options)), missing)
    _refuse_measurements(parsed, encoder)
    if counts.missing:
        warn(
            f"Dropped {counts.missing:,} of {len(frame):,} rows for missing values in "
            f"{', '.join(counts.missing_in)}."
        )
    subjects_seen = len(rows) if rows.subjects is None else float(rows.subjects.sum())
    rows.response.check(rows)
    cautions = screen_columns(counts, subjects_seen, encoder)
    for caution in cautions + screen_subjects(rows.response.flags()):
        warn(caution.message, DataWarning)

    sample = Sample.of(rows)
    parts = sample.split(sample.curve)
    curves = tuple(part.estimate(tol or TOL, max_iter) for part in parts)
    terms = encoder.terms
    places = [f" where {terms.baseline.group} is {level}" for level in terms.baseline.levels] or [
        ""
    ]
    notes = [
        f"With the entry times '{dict(parsed.arguments)['entry'].text}'{place}, {trouble}."
        for part, curve, place in zip(parts, curves, places, strict=True)
        if (trouble := part.entry_trouble(curve))
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"Delayed entry affects {len(notes) - _MOST_NOTES:,} more curves."]
    subjects = tuple(float(part.weights.sum()) for part in parts)
    compared = len(
        {variable.expr for variable in parsed.variables} - {v.expr for v in parsed.strata}
    )
    result = NPMLE(formula, encoder, curves, subjects, compared, tuple(notes), sample, max_iter)
    result._warn()
    return result


def _with_factors_as_strata(formula: Formula) -> Formula:
    """Strata already have a curve for each combination of levels."""
    if formula.declared:
        raise DataError(
            "npmle cannot fit reversion or validated(), which need a model. Use cspl.fit, or leave "
            "out reversion and give the accuracy as a number."
        )
    codes = [":".join(variable.code for variable in term) for term in formula.linear]
    codes += [f"strata({variable.code})" for variable in formula.strata]
    variables = formula.variables
    if (
        formula.rhs != (" + ".join(codes) or "1")
        or formula.transforms
        or any(v.powers for v in variables)
    ):
        raise DataError(
            f"npmle takes only factors on the right-hand side, and got '{formula.rhs}'. "
            "Split a measurement into groups, as in 'I(bmi > 30)', or use cspl.fit."
        )
    within = {variable.expr for variable in formula.strata}
    factors = [v.code for v in (*(v for v in variables if v.expr not in within), *formula.strata)]
    return parse(f"{formula.lhs} ~ " + (f"strata({', '.join(factors)})" if factors else "1"))


def _refuse_measurements(formula: Formula, encoder: Encoder) -> None:
    undeclared = {variable.expr for variable in formula.variables if not variable.is_factor}
    for k, variable in enumerate(encoder.formula.strata):
        numbers = {cell[k] for cell in encoder.strata if not isinstance(cell[k], str)}
        if variable.expr in undeclared and len(numbers) > _MOST_NUMERIC_LEVELS:
            raise DataError(
                f"'{variable.name}' takes {len(numbers):,} values, and npmle would give each a "
                f"curve. Write C({variable.code}) if that is meant; or group them, or use cspl.fit."
            )
