"""The link family, for work outside the compiled pass."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cspl._types import Floats

MAX_ALPHA = 100.0


class Link:
    """g, in g{F(t | x)} = predictor."""

    alpha: float | None
    code: float  # what the kernel takes for it
    spec: str | float  # the value of the `link` option that gives it
    title: str
    ratio: str | None = None  # what exp(coefficient) is, such as "hazard ratio"
    scale = "link scale"  # what the predictor measures

    def __setstate__(self, state: Any) -> None:
        # The first release pickled a bare Link, with a list for its state.
        vars(self).update({"alpha": state[0]} if isinstance(state, list) else state)

    @staticmethod
    def parse(link: Any) -> Link:
        """The link that a user's name or number stands for."""
        if isinstance(link, str) and link.lower() in _NAMED:
            return _NAMED[link.lower()]
        if isinstance(link, Real) and not isinstance(link, bool) and 0 <= float(link) <= MAX_ALPHA:
            # Below this, alpha is 0 to double precision and its products would underflow.
            return PH if float(link) <= 1e-30 else PO if link == 1 else OddsRate(float(link))
        raise ValueError(
            f"link must be 'ph', 'po', 'probit', 'estimate' or a number from 0 to {MAX_ALPHA:g}; "
            f"got {link!r}."
        )

    def of(self, probability: Any) -> Floats:
        """The linear predictor at which F equals the probability."""
        raise NotImplementedError

    def of_cumulative_hazard(self, hazard: Floats) -> Floats:
        """The linear predictor at which -log S has this value. It holds where F rounds to 1."""
        raise NotImplementedError

    def cumulative_hazard(self, predictor: Any) -> Floats:
        """-log S."""
        raise NotImplementedError

    def log_hazard(self, predictor: Any) -> Floats:
        """The log of the cumulative hazard's derivative in the predictor."""
        raise NotImplementedError

    def bend(self, predictor: Any) -> Floats:
        """The derivative of `log_hazard`."""
        raise NotImplementedError

    def cdf(self, predictor: Any) -> Floats:
        """F."""
        return -np.expm1(-self.cumulative_hazard(predictor))

    def density(self, predictor: Any) -> Floats:
        """F's derivative in the predictor."""
        return np.exp(self.log_hazard(predictor) - self.cumulative_hazard(predictor))


@dataclass(frozen=True)
class OddsRate(Link):
    """g(u) = log{((1 - u)^-alpha - 1) / alpha}, for alpha above 0."""

    alpha: float

    @property
    def code(self) -> float:  # type: ignore[override]
        """See `Link`."""
        return self.alpha

    @property
    def spec(self) -> str | float:  # type: ignore[override]
        """See `Link`."""
        return self.alpha

    @property
    def title(self) -> str:  # type: ignore[override]
        """See `Link`."""
        return f"alpha = {self.alpha:.3g}"

    def of(self, probability: Any) -> Floats:
        """See `Link.of`."""
        with np.errstate(divide="ignore"):
            return self.of_cumulative_hazard(-np.log1p(-np.asarray(probability, dtype=np.float64)))

    def of_cumulative_hazard(self, hazard: Floats) -> Floats:
        """See `Link.of_cumulative_hazard`."""
        return self.alpha * hazard + np.log(-np.expm1(-self.alpha * hazard) / self.alpha)

    def cumulative_hazard(self, predictor: Any) -> Floats:
        """See `Link.cumulative_hazard`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.logaddexp(0, predictor + np.log(self.alpha)) / self.alpha

    def log_hazard(self, predictor: Any) -> Floats:
        """See `Link.log_hazard`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return -np.logaddexp(-predictor, np.log(self.alpha))

    def bend(self, predictor: Any) -> Floats:
        """See `Link.bend`."""
        with np.errstate(over="ignore"):
            return 1 / (1 + self.alpha * np.exp(predictor))


class ProportionalOdds(OddsRate):
    """The logit, at alpha = 1."""

    spec, title, ratio, scale = "po", "proportional odds", "odds ratio", "log odds"


class ProportionalHazards(OddsRate):
    """g(u) = log{-log(1 - u)}, the limit at alpha = 0."""

    spec, title = "ph", "proportional hazards"
    ratio, scale = "hazard ratio", "log cumulative hazard"

    def of_cumulative_hazard(self, hazard: Floats) -> Floats:
        """See `Link.of_cumulative_hazard`."""
        return np.log(hazard)

    def cumulative_hazard(self, predictor: Any) -> Floats:
        """See `Link.cumulative_hazard`."""
        with np.errstate(over="ignore"):
            return np.exp(predictor)

    def log_hazard(self, predictor: Any) -> Floats:
        """See `Link.log_hazard`."""
        return np.asarray(predictor, dtype=np.float64)

    def bend(self, predictor: Any) -> Floats:
        """See `Link.bend`."""
        return np.ones(np.shape(predictor))


@dataclass(frozen=True)
class Probit(Link):
    """The normal quantile function."""

    alpha, code, spec, title = None, -1.0, "probit", "probit"

    def of(self, probability: Any) -> Floats:
        """See `Link.of`."""
        from scipy.special import ndtri

        return ndtri(probability)

    def of_cumulative_hazard(self, hazard: Floats) -> Floats:
        """See `Link.of_cumulative_hazard`."""
        from scipy.special import ndtri_exp

        return -ndtri_exp(-hazard)

    def cumulative_hazard(self, predictor: Any) -> Floats:
        """See `Link.cumulative_hazard`."""
        from scipy.special import log_ndtr

        return -log_ndtr(-predictor) + 0.0

    def log_hazard(self, predictor: Any) -> Floats:
        """See `Link.log_hazard`."""
        from scipy.special import erfcx

        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            low = self.cumulative_hazard(predictor) - np.square(predictor) / 2
            high = -np.log(erfcx(predictor / np.sqrt(2)) / 2)
        return np.where(predictor < 0, low, high) - np.log(2 * np.pi) / 2

    def bend(self, predictor: Any) -> Floats:
        """See `Link.bend`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(self.log_hazard(predictor)) - predictor


PH, PO = ProportionalHazards(0.0), ProportionalOdds(1.0)
_NAMED: dict[str, Link] = {"ph": PH, "po": PO, "probit": Probit(), "cloglog": PH, "logit": PO}
