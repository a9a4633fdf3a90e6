"""The fits of many formulas and subgroups, and their table."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._errors import ConvergenceWarning, DataError, DataWarning, SeparationWarning
from cspl._inference.coefficient_limits import coefficient_limits
from cspl._inference.reference import coefficient_df, two_sided
from cspl._results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("term", "estimate", "se", "lower", "upper", "pvalue", "nobs", "converged")
_OWN_NAMES = ("formula", *_COLUMNS, "error", "warning")
_ROWS_SHOWN = 10

Notice = tuple[str, type[Warning]]


@dataclass(eq=False, slots=True)
class FitAttempt:
    """One fit's line in the table, in plain values, beside the fit or the reason it failed."""

    held: Result | bytes | None = None
    terms: tuple[str, ...] = ()
    rows: Sequence[list[float]] = ()  # for each term, the columns from `estimate` to `pvalue`
    nobs: float = np.nan
    converged: bool = False
    notices: tuple[Notice, ...] = ()
    error: Exception | None = None

    @classmethod
    def of(cls, result: Result, notices: list[Notice]) -> FitAttempt:
        """The attempt that gave this fit."""
        estimate = result._estimate
        pvalues = two_sided(estimate.statistics, coefficient_df(estimate))
        columns = estimate.linear, result._errors(), *coefficient_limits(estimate, 0.95), pvalues
        return cls(
            result,
            estimate.basis.terms.linear,
            np.array(columns).T.tolist(),
            result.nobs,
            estimate.converged,
            tuple(notices),
        )

    def __reduce__(self) -> tuple[type[FitAttempt], tuple[Any, ...]]:
        # Between processes. The fit travels as bytes, so the receiver rebuilds only those that
        # someone looks at; and as its parts, which is several times faster than the saved form.
        if isinstance(held := self.held, Result):
            held = pickle.dumps((held._estimate, held._formula_encoder), 5)
        return FitAttempt, (held, *(getattr(self, name) for name in self.__match_args__[1:]))

    @property
    def result(self) -> Result | None:
        """The fit, unless it failed."""
        held = self.held
        self.held = result = Result(*pickle.loads(held)) if isinstance(held, bytes) else held
        return result

    @property
    def reason(self) -> str | None:
        """Why it failed."""
        if self.error is None:
            return None
        is_ours = isinstance(self.error, DataError) or type(self.error) is ValueError
        return str(self.error) if is_ours else f"{type(self.error).__name__}: {self.error}"

    @property
    def warning(self) -> str | None:
        """Everything that `fit` would have warned of."""
        return " ".join(message for message, _ in self.notices) or None


def _attempt(result: Result | None, notices: Sequence[Notice], error: Any) -> FitAttempt:
    return FitAttempt(error=error) if result is None else FitAttempt.of(result, list(notices))


def Attempt(held: bytes | None, *fields: Any) -> tuple[Any, ...]:
    """The name under which the first release pickled each fit of a `ManyFits`."""
    return held and pickle.loads(held), *fields[-2:]


class ManyFits(Mapping[Hashable, Result]):
    """The result of `fit_many`: a mapping to each fit that did not fail, and a table of all.

    A key is the formula or its name, if a list or dict of formulas was given, followed by the
    subgroup's values, in which None stands for a missing one. One part is not put in a tuple.
    """

    def __init__(
        self, names: list[Hashable], labels: pd.DataFrame, attempts: list[FitAttempt], is_list: bool
    ) -> None:
        self._names, self._labels, self._attempts = names, labels, attempts
        self._keys_have_names = is_list or labels.columns.empty

    def __getstate__(self) -> dict[str, Any]:
        state = {name: vars(self)[name] for name in ("_names", "_labels", "_keys_have_names")}
        return state | {"_attempts": [(a.result, a.notices, a.error) for a in self._attempts]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attempts = [_attempt(*attempt) for attempt in state["_attempts"]]
        names, labels = state["_names"], state["_labels"]
        ManyFits.__init__(self, names, labels, attempts, state["_keys_have_names"])

    @cached_property
    def _by_key(self) -> dict[Hashable, FitAttempt]:
        columns = [
            [None if gap else value for value, gap in zip(c.tolist(), c.isna(), strict=True)]
            for _, c in self._labels.items()
        ]
        groups = list(zip(*columns, strict=True)) or [()]
        keys = [(name, *group) for name in self._names for group in groups]
        keys = keys if self._keys_have_names else groups
        pairs = zip(keys, self._attempts, strict=True)
        return {key[0] if len(key) == 1 else key: attempt for key, attempt in pairs}

    def __getitem__(self, key: Hashable) -> Result:
        if key not in self._by_key:
            raise KeyError(
                f"No fit has the key {key!r}. The first is {next(iter(self._by_key))!r}."
            )
        if (result := self._by_key[key].result) is None:
            raise KeyError(f"The fit of {key!r} failed: {self._by_key[key].reason}")
        return result

    def __iter__(self) -> Iterator[Hashable]:
        return (key for key, attempt in self._by_key.items() if attempt.error is None)

    def __len__(self) -> int:
        return sum(attempt.error is None for attempt in self._attempts)

    @property
    def fits(self) -> dict[Hashable, Result]:
        """Each fit that did not fail, by key."""
        return dict(self)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each coefficient of each fit, or one for a fit that has none or failed.

        The columns are ``formula``, those of `by`, ``term``, ``estimate``, ``se``, the 95% limits
        ``lower`` and ``upper``, ``pvalue``, ``nobs``, ``converged``, ``error`` and ``warning``.
        A `by` column with one of these names gets the prefix ``by_``.
        """
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        import pandas as pd

        attempts = self._attempts
        owner = np.repeat(np.arange(len(attempts)), [len(a.terms) or 1 for a in attempts])
        formula, group = np.divmod(owner, len(attempts) // len(self._names))

        def by_term(name: str, blank: Any) -> list[Any]:
            return list(itertools.chain(*(getattr(a, name) or (blank,) for a in attempts)))

        def by_fit(name: str, dtype: Any) -> Any:
            return np.array([getattr(attempt, name) for attempt in attempts], dtype)[owner]

        columns = {"formula": pd.Series(self._names).array.take(formula)}
        for name, values in self._labels.items():
            heading = str(name)
            while heading in (*_OWN_NAMES, *columns) or (
                heading != name and heading in self._labels
            ):
                heading = f"by_{heading}"
            columns[heading] = values.array.take(group)
        nobs = by_fit("nobs", float)
        values = (
            by_term("terms", None),
            *np.array(by_term("rows", [np.nan] * 5)).T,
            nobs if (nobs % 1 > 0).any() or (nobs > 2**53).any() else pd.array(nobs, dtype="Int64"),
            by_fit("converged", bool),
        )
        columns |= zip(_COLUMNS, values, strict=True)
        columns["error"], columns["warning"] = by_fit("reason", object), by_fit("warning", object)
        return pd.DataFrame(columns)

    def _headline(self) -> str:
        fitted = [attempt for attempt in self._attempts if attempt.error is None]
        counts = {
            "converged": sum(attempt.converged for attempt in fitted),
            "did NOT converge": sum(not attempt.converged for attempt in fitted),
            "failed": len(self._attempts) - len(fitted),
            "with warnings": sum(bool(attempt.notices) for attempt in fitted),
        }
        found = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
        return f"{len(self._attempts):,} fit{'s' * (len(self._attempts) > 1)}: {found}"

    def __repr__(self) -> str:
        hidden = ["error", "warning"] + ["formula"] * (len(self._names) == 1)
        table = self._table.drop(columns=hidden)
        text = table.to_string(
            index=False, max_rows=_ROWS_SHOWN, max_colwidth=50, float_format="{:.4g}".format
        )
        return f"{self._headline()}\n{text}"


def summary_warning(many: ManyFits) -> Notice | None:
    """One warning for all that went wrong, in the gravest category of any fit's."""
    if not any(attempt.error or attempt.notices for attempt in many._attempts):
        return None
    message = f"{many._headline()}. See the table's error and warning columns."
    for verb, field in (("failed", "reason"), ("warned", "warning")):
        found = ((key, text) for key, a in many._by_key.items() if (text := getattr(a, field)))
        if first := next(found, None):
            message += f" The first that {verb} is {first[0]!r}: {first[1]}"
    categories = {category for attempt in many._attempts for _, category in attempt.notices}
    graver = [c for c in (ConvergenceWarning, SeparationWarning, DataWarning) if c in categories]
    return message, graver[0] if graver else UserWarning
