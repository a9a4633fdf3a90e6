"""`validated(92, 100)`: a test's accuracy is a parameter, and its validation joins the data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Rows
from cspl._errors import DataError
from cspl._solver.iterate import Sums
from cspl._terms.ancillary import Ancillary
from cspl._terms.term import Choices, Term
from cspl._types import Floats

ONLY_CURRENT_STATUS = "validated() is for current_status(). Give this accuracy as a number."


@dataclass(frozen=True, slots=True)
class Validation:
    """The counts of a validation study, from `validated`."""

    correct: float
    tested: float

    @property
    def typical(self) -> float:
        """An accuracy that is near the observed one, and below 1."""
        return (self.correct + 0.5) / (self.tested + 1)


def validated(correct: int, tested: int) -> Validation:
    """Describe a sensitivity or a specificity that was measured on samples of known status.

    The accuracy q is then estimated with the model, and ``correct log q + (tested - correct)
    log(1 - q)`` joins the log-likelihood. So every interval allows for its uncertainty.

    Parameters
    ----------
    correct : int
        The true positives that tested positive, or the true negatives that tested negative.
    tested : int
        How many of them were tested.

    Returns
    -------
    Validation
        For the `sensitivity` or `specificity` of `current_status`.

    Examples
    --------
    >>> len(cspl.current_status([5, 12], ["neg", "pos"], sensitivity=cspl.validated(92, 100)))
    2
    """
    counts = correct, tested
    are_numbers = all(isinstance(n, Real) and not isinstance(n, bool) for n in counts)
    if not (are_numbers and 0 < correct <= tested < 1e15 and correct % 1 == tested % 1 == 0):
        raise DataError(
            "validated() takes two whole numbers: how many samples the test got right (at least "
            f"1), and out of how many; got {correct!r} and {tested!r}."
        )
    return Validation(int(correct), int(tested))


class ErrorRate(Ancillary):
    """Its raw coefficient is 1 - sensitivity, or 1 - specificity."""

    greatest = 1.0
    least_chance: float  # of an outcome that so many subjects could show
    wording = "The test's {x} had a binomial validation, which joined the likelihood."

    def __init__(self, label: str, counts: Validation) -> None:
        self.label, self.counts, self.initial = label, counts, 1 - counts.typical

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`."""
        return self.replaced(least_chance=0.5 / (census.subjects + self.counts.tested))

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        subjects = model.section("sample").number("subjects", 1e-300)
        return self.replaced(least_chance=0.5 / (subjects + self.counts.tested))

    def reported(self, raw: float) -> float:
        """See `Ancillary.reported`."""
        return 1 - min(raw, 1.0)

    def evidence(self, coefficients: Floats) -> tuple[float, float, float]:
        """The validation's log-likelihood, score and observed information."""
        rate, right = max(float(coefficients[self.start]), 0.0), self.counts.correct
        if rate >= 1 or ((wrong := self.counts.tested - right) and rate < 1e-100):
            return -1e200, 0.0, 1.0
        rate_or_one = rate if wrong else 1.0
        return (
            right * math.log1p(-rate) + wrong * math.log(rate_or_one),
            wrong / rate_or_one - right / (1 - rate),
            wrong / rate_or_one**2 + right / (1 - rate) ** 2,
        )

    def add_evidence(self, coefficients: Floats, sums: Sums) -> None:
        """Add the validation to a pass's sums."""
        loglik, score, information = self.evidence(coefficients)
        sums.loglik += loglik
        sums.matrix[-1, self.start] += score
        sums.matrix[self.start, self.start] += information

    def facts(self) -> Iterator[tuple[str, str]]:
        """See `Term.facts`."""
        right, tested = self.counts.correct, self.counts.tested
        yield self.label.capitalize(), f"estimated, with a validation of {right:,} in {tested:,}"

    def redrawn(self, generator: np.random.Generator) -> Self:
        """With the counts of a bootstrap draw. Jeffreys' prior keeps 100 of 100 uncertain."""
        right, tested = self.counts.correct, self.counts.tested
        accuracy = generator.beta(right + 0.5, tested - right + 0.5)
        return self.replaced(counts=Validation(tested * accuracy, tested))


def error_rates(terms: Iterable[Term]) -> tuple[ErrorRate, ...]:
    """Those of a model's terms that are a validated test's."""
    return tuple([term for term in terms if isinstance(term, ErrorRate)])


def at_fitted_accuracy(rows: Rows, terms: Iterable[Term], coefficients: Floats) -> Rows:
    """The rows, with the estimate of each accuracy that was validated."""
    fitted = {t.label: t.reported(float(coefficients[t.start])) for t in error_rates(terms)}
    return replace(rows, response=replace(rows.response, **fitted)) if fitted else rows  # type: ignore[type-var]


def validation_sums(terms: Iterable[Term], coefficients: Floats) -> Sums:
    """What the validations add to a pass."""
    sums = Sums(0.0, np.zeros((coefficients.size + 1, coefficients.size)))
    for term in error_rates(terms):
        term.add_evidence(coefficients, sums)
    return sums
