"""`(1 | home)`: a normal intercept that a cluster's subjects share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from cspl._data.fields import Fields
from cspl._data.rows import Columns
from cspl._terms.ancillary import Ancillary
from cspl._terms.basis import Basis
from cspl._terms.course import Course
from cspl._terms.lanes import Lanes
from cspl._terms.marginal import Marginal, sd_of
from cspl._terms.term import Part, Term

MOST_SD = 15.0  # beyond it, clusters whose members all agree need more nodes than there are


class Grouping(Term):
    """The term as a formula gives it. It adds nothing, so a first fit takes rows as independent."""

    part = "dense"

    def __init__(self, group: str) -> None:
        self.group = group

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        return []

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`."""
        return []

    def restored(self, model: Fields) -> Any:
        """See `Term.restored`."""
        saved = model.section("random_intercept")
        return RandomIntercept(self.group, saved.whole("clusters", 2)).replaced(
            nodes=saved.whole("nodes", 1, 300),
            is_adaptive=saved.flag("adaptive"),
            statistic=math.nan if saved.is_null("statistic") else saved.number("statistic", 0),
            error=saved.number("error", 0),
        )


class RandomIntercept(Ancillary):
    """Its raw coefficient is sqrt(1 + SD^2) - 1.

    Near 0 that is half the variance, whose information does not vanish. Further out the other
    coefficients grow almost in proportion to it, so the likelihood's ridge is straight.
    """

    initial, greatest = math.sqrt(2) - 1, math.hypot(1, MOST_SD) - 1

    wording = (
        "The subjects of each {x} shared a normal random intercept, which was integrated out by "
        "{term.rule} with {term.nodes} nodes. Effects are conditional on it, and curves are "
        "averaged over it."
    )
    figures: ClassVar = {
        "random_effects": "Each cluster's predicted intercept, in order. Higher is earlier events."
    }

    n_shared = 0  # the clusters with several subjects, while it is being fitted
    has_split_rows = False  # likewise: whether rows seem to be pieces of one subject's follow-up
    nodes = 13  # of the quadrature
    is_adaptive = True  # whether they follow each cluster's mode, or lie on one even grid
    settled_at: float | None = None  # the raw value that they suit, if they may follow it
    statistic = math.nan  # the likelihood ratio against an SD of 0
    error = 0.0  # the raw coefficient's standard error
    is_averaged = True  # whether predictions average over clusters, or take an intercept of 0

    def __init__(self, group: str, n_clusters: int) -> None:
        self.group, self.label, self.n_clusters = group, f"sd({group})", n_clusters

    def reported(self, raw: float) -> float:
        """See `Ancillary.reported`."""
        return float(sd_of(raw))

    def slope(self, raw: float) -> float:
        """See `Ancillary.slope`."""
        return (1 + raw) / self.reported(raw)

    @property
    def rule(self) -> str:
        """The quadrature's name."""
        return "adaptive Gauss-Hermite quadrature" if self.is_adaptive else "the trapezium rule"

    @property
    def pvalue(self) -> float:
        """Of SD = 0, where the statistic is 0 half of the time (Self and Liang, 1987)."""
        return 1.0 if self.statistic == 0 else math.erfc(np.sqrt(self.statistic / 2)) / 2

    def shaped(self, course: Course, columns: Columns) -> Course:
        """See `Term.shaped`."""
        return Marginal(course, self.start, self.error) if self.is_averaged else course

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        model["random_intercept"] = {
            "clusters": self.n_clusters,
            "nodes": self.nodes,
            "adaptive": self.is_adaptive,
            "statistic": None if math.isnan(self.statistic) else self.statistic,
            "error": self.error,
        }


def grouping(terms: Iterable[Term]) -> Grouping | None:
    """The random term of a model that is still to be fitted, if it has one."""
    return next((term for term in terms if isinstance(term, Grouping)), None)


def random_intercept(terms: Iterable[Term]) -> RandomIntercept | None:
    """The random term of a fitted model, if it has one."""
    return next((term for term in terms if isinstance(term, RandomIntercept)), None)


def with_changes(basis: Basis, **changes: Any) -> Basis:
    """The basis with some attributes of its random intercept changed."""
    term = random_intercept(basis.terms)
    return Basis(own.replaced(**changes) if own is term else own for own in basis.terms)


def predicting(basis: Basis, random: str) -> Basis:
    """The basis for predictions with this value of their `random` option."""
    if not isinstance(random, str) or random not in ("average", "zero"):
        raise ValueError(f"random must be 'average' or 'zero'; got {random!r}.")
    if random == "average":
        return basis
    if random_intercept(basis.terms) is None:
        raise ValueError("random='zero' needs a model with a random intercept, such as (1 | home).")
    return with_changes(basis, is_averaged=False)
