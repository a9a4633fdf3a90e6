"""What `cspl.npmle` returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cspl._data.fields import Fields
from cspl._errors import ConvergenceWarning, DataError, warn
from cspl._formula import Encoder
from cspl._formula.outline import relabelled
from cspl._inference.logrank import LogRankTest, logrank
from cspl._model import storage
from cspl._model.npmle_storage import read_curve, write_curve
from cspl._npmle.sample import Sample
from cspl._npmle.turnbull import MAX_ITER, Turnbull
from cspl._plots import canvas
from cspl._plots.npmle import draw_steps
from cspl._results.newdata import checked_points, evaluated, require_room, response_argument
from cspl._sources.tables import read_frame
from cspl._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "cdf": ("Probability of the event", lambda hazard: -np.expm1(-hazard)),
    "prevalence": ("Prevalence", lambda hazard: -np.expm1(-hazard)),
    "survival": ("Survival", lambda hazard: np.exp(-hazard)),
    "cumulative_hazard": ("Cumulative hazard", lambda hazard: hazard),
}


@dataclass(frozen=True, eq=False, repr=False)
class NPMLE:
    """Turnbull's estimate for each group. `cspl.npmle` makes it.

    Attributes
    ----------
    formula : str
    """

    formula: str
    _encoder: Encoder  # has every factor as a stratum, those to compare first
    _curves: tuple[Turnbull, ...]
    _subjects: tuple[float, ...]
    _compared: int  # how many factors are outside strata()
    _notes: tuple[str, ...]
    _sample: Sample | None = None  # for the log-rank test; not saved
    _max_iter: int = MAX_ITER

    @property
    def llf(self) -> float:
        """The log-likelihood over all groups, in which an exact time counts by its mass."""
        return sum(curve.llf for curve in self._curves)

    @property
    def nobs(self) -> float:
        """The number of subjects, counting weights and trials."""
        return sum(self._subjects)

    @property
    def converged(self) -> bool:
        """Whether every curve meets the Karush-Kuhn-Tucker conditions to within `tol`."""
        return all(curve.converged for curve in self._curves)

    @property
    def intervals(self) -> pd.DataFrame:
        """Each group's innermost intervals (``left``, ``right``], with ``mass`` and ``cdf``.

        Equal bounds are a point. ``cdf`` is the distribution function at ``right``.
        """
        parts = [np.c_[c.left, c.right, c.mass, c.cdf(c.right)][c.mass > 0] for c in self._curves]
        columns = dict(zip(("left", "right", "mass", "cdf"), np.vstack(parts).T, strict=True))
        return self._labelled(np.repeat(range(len(parts)), [*map(len, parts)]), columns)

    def _labelled(self, curves: Any, columns: Mapping[str, Any]) -> pd.DataFrame:
        """A frame that starts with the factors' levels."""
        table = pd.DataFrame(columns)
        for k, variable in enumerate(self._encoder.formula.strata):
            name, levels = variable.expr.text, pd.Series([s[k] for s in self._encoder.strata])
            while name in table:
                name += "_"
            table.insert(k, name, levels.array.take(curves))
        return table

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "cdf",
        *,
        given: float | None = None,
        inside: str = "middle",
    ) -> pd.DataFrame:
        """The estimate at some times. It has no confidence limits.

        Parameters
        ----------
        data : table or path, optional
            The factors, a row a subject. By default, a row for each group.
        times : float or array_like, optional
            By default, each row's own if the data has the inspection time's column, and
            otherwise the finite bounds of its curve's innermost intervals.
        kind : {"cdf", "survival", "cumulative_hazard"}, default "cdf"
            The cumulative hazard is minus the log of survival.
        given : float, optional
            Condition on no event by this time.
        inside : {"middle", "left", "right"}, default "middle"
            Where the curve steps inside an innermost interval, which the data do not say.
            "left" gives the highest cdf that is as likely, and "right" the lowest.

        Returns
        -------
        pandas.DataFrame
            Columns ``row``, ``time``, ``estimate`` and ``unique``, which is false where `inside`
            matters. Without `data`, the factors come first. A missing value gives NaN.

        Examples
        --------
        >>> fit = cspl.npmle("interval(left, right) ~ treatment", cspl.datasets.load("cosmesis"))
        >>> table = fit.predict(times=[12, 24], kind="survival")
        """
        of_hazard, start = _KINDS[_choice(kind, "kind", *_KINDS)][1], _start(given)
        _choice(inside, "inside", "middle", "left", "right")
        points = None if times is None else checked_points(times, "times")
        codes, own = np.arange(len(self._curves)), None
        if data is not None:
            encoder = self._encoder
            time = response_argument(encoder, "time") if points is None else None
            optional = tuple(time.columns()) if time else ()
            frame = read_frame(encoder, data, encoder.formula.covariate_columns, optional)
            covariates, complete = encoder.covariates(frame)
            codes, own = np.full(len(frame), -1), evaluated(frame, time)
            codes[complete] = 0 if covariates.strata is None else covariates.strata
        if own is not None:
            row, when = np.arange(codes.size), np.array(own)
        else:
            grids = [c.bounds() if points is None else points for c in self._curves]
            grids.append(np.array([np.nan]) if points is None else points)  # for the code -1
            require_room(codes.size, min(map(len, grids[:-1])))
            row = np.repeat(np.arange(codes.size), np.array([*map(len, grids)])[codes])
            when = np.concatenate([np.zeros(0), *(grids[code] for code in codes.tolist())])
        estimate, unique, curves = np.full(row.size, np.nan), np.zeros(row.size, bool), codes[row]
        for code, curve in enumerate(self._curves):
            here = curves == code
            estimate[here] = of_hazard(curve.cumulative_hazard(when[here], inside, start))
            unique[here] = curve.is_unique(when[here]) & curve.is_unique(start)
        unique &= ~np.isnan(estimate)
        columns = {"row": row, "time": when, "estimate": estimate, "unique": unique}
        return self._labelled(curves, columns) if data is None else pd.DataFrame(columns)

    def logrank(self, scores: str = "sun", *, variance: str = "information") -> LogRankTest:
        """Test that the groups have one distribution, within the levels of any ``strata()``.

        Parameters
        ----------
        scores : {"sun", "finkelstein"}, default "sun"
            Sun's (1996) are the log-rank's for exact times; Finkelstein's (1986) are the
            proportional hazards model's.
        variance : {"information", "permutation"}, default "information"
            The permutation variance assumes that all groups enter, are inspected and are
            followed alike. The observed information does not.

        Returns
        -------
        LogRankTest

        Examples
        --------
        >>> fit = cspl.npmle("interval(left, right) ~ treatment", cspl.datasets.load("cosmesis"))
        >>> fit.logrank(variance="permutation").table["z"].round(3).tolist()
        [-2.899, 2.899]
        """
        _choice(scores, "scores", "sun", "finkelstein")
        _choice(variance, "variance", "information", "permutation")
        if self._sample is None:
            raise DataError("A saved estimate holds no rows to test. Call npmle on the data again.")
        cells, k = self._encoder.strata, self._compared
        groups, labels = _numbered([cell[:k] for cell in cells])
        if len(labels) < 2:
            raise DataError(
                "The log-rank test needs two groups or more: put a factor on the right-hand side, "
                "outside strata()."
            )
        name = ":".join(variable.expr.text for variable in self._encoder.formula.strata[:k])
        index = pd.Index([x[0] if k == 1 else ":".join(map(str, x)) for x in labels], name=name)
        strata = self._sample.split(_numbered([cell[k:] for cell in cells])[0][self._sample.curve])
        return logrank(strata, groups, index, scores, variance, self._max_iter)

    def plot(
        self,
        kind: str = "cdf",
        *,
        given: float | None = None,
        ax: Axes | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw each group's steps. A shaded box is where they may lie, not a confidence band.

        Parameters
        ----------
        kind, given
            As for `predict`.
        ax : matplotlib.axes.Axes, optional
            Without it, over three groups get a panel each, and the first panel is returned.
        color : optional
            One colour for every curve.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit = cspl.npmle("interval(left, right) ~ treatment", cspl.datasets.load("cosmesis"))
        >>> ax = fit.plot("survival")
        """
        (quantity, of_hazard), start = _KINDS[_choice(kind, "kind", *_KINDS)], _start(given)
        baseline, names = self._encoder.terms.baseline, self._encoder.labels
        group = baseline.group and relabelled(baseline.group, names)
        time = response_argument(self._encoder, "time")
        condition = "" if given is None else f", given no event by {start:g}"
        levels = baseline.levels or ("",)
        panels = canvas.arranged([f"{group}: {level}" for level in levels], ax, None)
        for own, title, members in panels:
            for k in members:
                label = None if title else levels[k] or None
                draw_steps(own, self._curves[k], of_hazard, start, label, color)
            x = relabelled(time.text, names) if time else "time"
            canvas.name_axes(own, x, quantity + condition)
            if title:
                canvas.name_panel(own, title)
            else:
                canvas.subtitle(own, "Turnbull's estimate; any path in a box fits as well")
            canvas.legend(own, group)
            if not self.converged:
                canvas.stamp(own, "NOT CONVERGED")
        canvas.align([panel.ax for panel in panels])
        return panels[0].ax

    def summary(self) -> str:
        """Each group's size, the interval that holds its median, and any warnings.

        Examples
        --------
        >>> fit = cspl.npmle("interval(left, right) ~ treatment", cspl.datasets.load("cosmesis"))
        >>> fit.summary().splitlines()[0]
        "Turnbull's estimate: interval(left, right) ~ treatment"
        """
        columns = {
            "subjects": [f"{n:,.10g}" for n in self._subjects],
            "intervals": [np.count_nonzero(curve.mass) for curve in self._curves],
            "median": [*map(_median, self._curves)],
            "log-likelihood": [f"{curve.llf:.3f}" for curve in self._curves],
        }
        table = self._labelled(np.arange(len(self._curves)), columns).to_string(index=False)
        title = "Turnbull's estimate" + " (NOT CONVERGED)" * (not self.converged)
        return "\n".join([f"{title}: {self.formula}", table, *self._notes])

    def __repr__(self) -> str:
        return self.summary()

    def _warn(self) -> None:
        for note in self._notes:
            warn(note)
        if not self.converged:
            worst = max(self._curves, key=lambda curve: curve.violation)
            warn(
                f"Turnbull's estimate did not converge in {worst.iterations:,} iterations (the "
                f"conditions for a maximum fail by {worst.violation:.2g}). Raise max_iter.",
                ConvergenceWarning,
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the curves as JSON for `cspl.load`, without the rows that `logrank` needs.

        Examples
        --------
        >>> fit = cspl.npmle("interval(left, right) ~ treatment", cspl.datasets.load("cosmesis"))
        >>> fit.save("turnbull.json")
        """
        storage.write(self._saved(), path)

    def __getstate__(self) -> dict[str, Any]:
        rows = None if self._sample is None else vars(self._sample)
        unsaved = {"compared": self._compared, "rows": rows, "max_iter": self._max_iter}
        return {"version": storage.VERSION, "model": self._saved(), **unsaved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = self._restored(Fields(storage.upgraded(state["version"], state["model"])))
        sample = state["rows"] and Sample(**state["rows"])
        vars(self).update(
            vars(saved), _compared=state["compared"], _sample=sample, _max_iter=state["max_iter"]
        )

    def _saved(self) -> dict[str, Any]:
        curves = zip(self._curves, self._subjects, strict=True)
        return {
            "formula": self.formula,
            "encoder": self._encoder.to_dict(),
            "npmle": [write_curve(curve) | {"subjects": n} for curve, n in curves],
            "notes": list(self._notes),
        }

    @classmethod
    def _restored(cls, saved: Fields) -> NPMLE:
        encoder = Encoder.from_dict(saved.raw("encoder"))
        sections = saved.sections("npmle", len(encoder.strata) or 1)
        curves = tuple(map(read_curve, sections))
        subjects = tuple(section.number("subjects", 0) for section in sections)
        return cls(saved.text("formula"), encoder, curves, subjects, 0, saved.texts("notes"))


def _choice(value: str, name: str, *allowed: str) -> str:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def _start(given: Any) -> float:
    if np.ndim(given):
        raise ValueError("given must be one time.")
    return -np.inf if given is None else float(checked_points(given, "given")[0])


def _numbered(items: list[Any]) -> tuple[Any, list[Any]]:
    """Each item's position among the distinct ones, and those."""
    position = {item: code for code, item in enumerate(dict.fromkeys(items))}
    return np.array([position[item] for item in items]), list(position)


def _median(curve: Turnbull) -> str:
    k = np.argmax(np.cumsum(curve.mass) >= 0.5 - 1e-9)
    left, right = curve.left[k], curve.right[k]
    return (
        f"{left:g}"
        if left == right
        else f"over {left:g}"
        if right == np.inf
        else f"({left:g}, {right:g}]"
    )
