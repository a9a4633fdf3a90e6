"""The test that effects are constant in time, from a user's table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cspl._data.partitions import InMemory
from cspl._errors import DataError
from cspl._formula import Encoder
from cspl._inference.proportionality import Alternative, ScoreTest
from cspl._likelihoods.sera import needs_sera
from cspl._model.estimate import Estimate
from cspl._results.checks import read_rows, require_loglik, require_subjects

if TYPE_CHECKING:
    import pandas as pd

_NAME = "test_proportionality"


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class ProportionalityTest:
    """Score tests of constant effects, from `Result.test_proportionality`.

    Attributes
    ----------
    statistic, df, pvalue : float
        The test of all the terms together.
    is_robust : bool
        Whether the statistics are F, from the fit's clusters or design, and not chi-squared.
    """

    _terms: Mapping[str, ScoreTest]
    statistic: float
    df: int
    pvalue: float
    is_robust: bool

    @property
    def table(self) -> pd.DataFrame:
        """By term, ``statistic``, ``df`` and ``pvalue``. NaN marks too few data for a test."""
        import pandas as pd

        index = pd.Index(list(self._terms), dtype=str, name="term")
        return pd.DataFrame(list(self._terms.values()), index)

    @property
    def pvalues(self) -> pd.Series:
        """Each term's own p-value."""
        return self.table["pvalue"]

    def __repr__(self) -> str:
        tests = [*self._terms.items(), ("Overall", (self.statistic, self.df, self.pvalue))]
        rows = [("Term", "F" if self.is_robust else "Chi-sq", "df", "p")]
        rows += [
            (name, "-", "-", "-") if math.isnan(p) else (name, f"{x:,.2f}", str(df), f"{p:.3g}")
            for name, (x, df, p) in tests
        ]
        width = max(len(row[0]) for row in rows)
        lines = ["Proportionality: score tests against effects that change with time"]
        lines += [f"{name:<{width}}  {x:>8}  {df:>3}  {p:>8}" for name, x, df, p in rows]
        if any(math.isnan(p) for _, (_, _, p) in tests):
            lines.append("A dash marks too few events, times or clusters for a test.")
        if any(p < 0.05 / len(self._terms) for _, (_, _, p) in tests[:-1]):
            lines.append("A small p asks for tv() or strata() of that term, or for another link.")
        return "\n".join(lines)


def _require_testable(estimate: Estimate) -> None:
    variance = estimate.variance
    if not estimate.converged:
        raise ValueError(f"{_NAME} needs a fit that converged, and this one did not.")
    if estimate.free_alpha is not None:
        raise ValueError(
            f"{_NAME} is not available with link='estimate': alpha has been chosen to make the "
            "effects constant. Test a fit with link='ph' or 'po'."
        )
    if needs_sera(estimate.basis.terms):
        raise ValueError(
            f"{_NAME} is not available with period(), reversion or validated(). Compare the fit "
            "with one that has strata() in place of the term."
        )
    names = (*(variance.columns or ["<>"]), estimate.sample.survey_column)
    if variance.kind != "model" and any(n is not None and n[:1] + n[-1:] in "<>" for n in names):
        raise ValueError(
            f"{_NAME} reads the fit's clusters or design from the data, but this fit does not "
            "know their columns. Refit with a formula and the columns' names."
        )


def proportionality_test(
    estimate: Estimate, encoder: Encoder, data: Any, response: Any, weights: Any
) -> ProportionalityTest:
    """See `Result.test_proportionality`."""
    _require_testable(estimate)
    design = tuple(dict.fromkeys(filter(None, estimate.variance.columns or ())))
    rows, _, frame = read_rows(
        estimate, encoder, data, response, weights, True, design, estimate.sample.survey_column
    )
    require_subjects(_NAME, estimate, rows)
    alternative = Alternative(estimate, rows)
    if not alternative.places:
        raise DataError(f"The model has no constant effect for {_NAME} to test.")
    require_loglik(_NAME, estimate, alternative.loglik)
    by_term, overall = alternative.tests(InMemory([frame]))
    return ProportionalityTest(by_term, *overall, estimate.variance.kind != "model")
