"""Many outcomes or subgroups in one call."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from cspl._api.batches import Stages, in_step, run_batches
from cspl._api.groups import Groups, find_groups
from cspl._api.outcomes import Family, family_of
from cspl._api.study import load_frame, refuse_memory_option, role_names
from cspl._data.survey import Survey
from cspl._errors import DataError, DataWarning, RowError, warn
from cspl._formula import Formula, Frame, as_frame, parse
from cspl._options import Options, explains_unknown_options
from cspl._results.many import FitAttempt, ManyFits, summary_warning
from cspl._sources.executors import check_executor

_ROWS_PER_THREAD = 65_536  # from here on one fit keeps the cores busy, with no copy of its rows


@explains_unknown_options()
def fit_many(
    formulas: str | Sequence[str] | Mapping[Hashable, str],
    data: Any,
    by: str | Sequence[str] | None = None,
    *,
    executor: Any = None,
    link: str | float = "ph",
    method: str = "penalized",
    baseline: str = "spline",
    knots: Any = None,
    penalty_order: int = 2,
    time_scale: str = "auto",
    smoothing: Any = None,
    firth: bool = False,
    weights: Any = None,
    cluster: Any = None,
    survey: Survey | None = None,
    missing: str = "drop",
    tol: float | None = None,
    max_iter: int = 1000,
    n_jobs: int | None = None,
    progress: bool | None = None,
    read: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
) -> ManyFits:
    """Fit each formula to each subgroup, on all cores.

    Each fit is the one that `fit` gives for its formula and rows, except that the subgroups of
    a survey keep the whole sampling design. A fit that fails becomes a row with its reason.

    Parameters
    ----------
    formulas : str, sequence of str or mapping
        A mapping's keys name its formulas. Current status formulas that differ only in their
        status share one design.
    data : table or path
        As for `fit`, but the columns used are always loaded into memory.
    by : str or sequence of str, optional
        The columns that define the subgroups. A missing value makes a subgroup of its own.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to fit. By default, in this process and in worker processes on this machine.
    n_jobs : int, optional
        The number of cores, or with an executor the threads of each fit, 1 by default. The
        results do not depend on it.
    link, method, baseline
        As for `fit`.
    knots, penalty_order, time_scale, smoothing, firth, missing, max_iter, progress
        As for `fit`.
    weights, cluster, survey, read, tol
        As for `fit`.
    memory : None
        A budget is refused, since the data is not streamed.

    Returns
    -------
    ManyFits
        A mapping from subgroups or formulas to their fits, with one tidy frame in ``table``.

    Raises
    ------
    DataError
        If a formula is invalid, or names a column that the data lacks.

    Warns
    -----
    UserWarning
        Once, if any fit failed or has a warning. It is a `ConvergenceWarning` or a
        `SeparationWarning` if any fit has one.

    Examples
    --------
    >>> data = cspl.datasets.load("nhanes")
    >>> fits = cspl.fit_many("current_status(age, diabetes) ~ bmi", data, by="sex", n_jobs=1)
    >>> fits["female"].params.round(3).to_dict()
    {'bmi': 0.051}
    """
    checked = Options.among(locals())
    check_executor(executor)
    refuse_memory_option(checked, "fit_many")
    named, columns = _named(formulas), _by_columns(by)
    parsed = list(named.values())
    frame = load_frame(parsed, data, checked, *columns)
    if not len(frame):
        raise DataError("The data has no rows.")
    groups = find_groups(frame, columns, checked.missing)
    for name in {own for formula in parsed for own in formula.path_columns[:1]}:
        if shared := groups.shared_labels(frame, name):
            message = (
                f"{shared:,} values of '{name}' occur in several groups of by=, and each group "
                "takes its rows for a whole subject's. If a subject can change group, that is "
                "wrong: make the column a covariate instead."
            )
            warn(message, DataWarning)
    roles = role_names(checked)
    tasks = _Tasks(parsed, frame, groups, tuple(roles.values()))

    workers, threads = checked.workers, 1
    if executor is not None:
        threads = checked.n_jobs or 1
    elif len(tasks) <= 2 or len(frame) >= len(groups) * workers * _ROWS_PER_THREAD:
        workers, threads = 1, workers
    # A subgroup of a survey is a domain: its variance needs every unit that was sampled.
    survey_frame = None if checked.survey is None else as_frame(frame, roles.values())
    plan = _Plan(parsed, replace(checked, n_jobs=threads, progress=False), survey_frame)
    rows, bar = groups.most_rows, (checked.progress, "Fitting", "fits")
    done = run_batches(
        _attempts, plan, tasks, rows=rows, workers=workers, executor=executor, bar=bar
    )

    attempts = [
        _in_data_rows(done[group * len(parsed) + place], groups, group)
        for place in tasks.places
        for group in range(len(groups))
    ]
    first = attempts[0].error
    if first and all(a.error and not isinstance(a.error, DataError) for a in attempts):
        raise first  # the fault is in the call, such as an option that names an unknown curve
    labels = groups.labels(data, frame, columns)
    result = ManyFits(list(named), labels, attempts, not isinstance(formulas, str))
    if notice := summary_warning(result):
        warn(*notice)
    return result


def _named(formulas: Any) -> dict[Hashable, Formula]:
    if isinstance(formulas, str):
        formulas = [formulas]
    if not isinstance(formulas, Iterable) or hasattr(formulas, "columns"):
        raise TypeError(
            f"formulas must be a formula, or a list or dict of them; got {type(formulas).__name__}."
        )
    pairs = formulas.items() if isinstance(formulas, Mapping) else ((f, f) for f in formulas)
    named: dict[Hashable, Formula] = {}
    for name, text in pairs:
        try:
            formula = parse(text)
        except DataError as error:
            raise DataError(f"In the formula {name!r}: {error}") from None
        if name in named:
            raise ValueError(f"The formula {name!r} is listed twice.")
        named[name] = formula
    if not named:
        raise ValueError("There are no formulas to fit.")
    return named


def _by_columns(by: Any) -> list[str]:
    columns = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(columns, list | tuple) or not all(isinstance(c, str) for c in columns):
        raise TypeError(f"by must be a column's name or a list of names; got {type(by).__name__}.")
    return list(dict.fromkeys(columns))


class _Task(NamedTuple):
    formula: int
    frame: Frame
    family: tuple[int, int] | None  # the group and the family, if other formulas are in it


class _Tasks(Sequence[_Task]):
    """One task for each fit, made on demand, in an order that puts a family's fits together."""

    def __init__(
        self, formulas: list[Formula], frame: Frame, groups: Groups, extra: tuple[str, ...]
    ) -> None:
        numbers: dict[Hashable, int] = {}
        self._families = [numbers.setdefault(family_of(f), len(numbers)) for f in formulas]
        self._sizes = Counter(self._families)
        self._order = sorted(range(len(formulas)), key=self._families.__getitem__)
        self.places = sorted(range(len(formulas)), key=self._order.__getitem__)  # in the order
        self._columns = [formula.columns + extra for formula in formulas]
        self._frame = as_frame(frame, (name for names in self._columns for name in names))
        self._groups = groups
        self._latest = -1, frame

    def __len__(self) -> int:
        return len(self._groups) * len(self._order)

    def __getitem__(self, index: Any) -> Any:
        group, place = divmod(range(len(self))[index], len(self._order))
        if self._latest[0] != group:
            self._latest = group, self._groups.part(self._frame, group)
        formula, part = self._order[place], self._latest[1]
        family = self._families[formula]
        held = {name: part.held[name] for name in self._columns[formula]}
        frame = Frame(held, len(part), read=self._frame.read)
        return _Task(formula, frame, (group, family) if self._sizes[family] > 1 else None)


@dataclass(eq=False, slots=True)
class _Plan:
    """What all tasks share, and the family that each thread fitted last."""

    formulas: list[Formula]
    options: Options
    survey_frame: Frame | None
    latest: dict[int, tuple[tuple[int, int], Family]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type[_Plan], tuple[Any, ...]]:
        return _Plan, (self.formulas, self.options, self.survey_frame)


def _attempts(plan: _Plan, tasks: list[_Task]) -> list[FitAttempt]:
    return in_step([_attempt(plan, task) for task in tasks])


def _attempt(plan: _Plan, task: _Task) -> Stages[FitAttempt]:
    formula, family = plan.formulas[task.formula], Family(plan.options, plan.survey_frame)
    try:
        if task.family is None:
            return FitAttempt.of(*(yield from family.fit_alone(formula, task.frame)))
        thread = threading.get_ident()
        if thread not in plan.latest or plan.latest[thread][0] != task.family:
            plan.latest[thread] = task.family, family
        return FitAttempt.of(*plan.latest[thread][1].fit(formula, task.frame))
    except Exception as error:  # whatever stops one fit, the others are kept
        error.__cause__ = error.__context__ = None  # their frames would hold on to the rows
        return FitAttempt(error=error.with_traceback(None))


def _in_data_rows(attempt: FitAttempt, groups: Groups, group: int) -> FitAttempt:
    """The attempt, with any offending rows counted in the whole data."""
    if not isinstance(error := attempt.error, RowError):
        return attempt
    rows = groups.in_data([groups.edges[group] + row for row in error.rows])
    return FitAttempt(error=RowError(error.cause, tuple(rows.tolist()), error.count, error.advice))
