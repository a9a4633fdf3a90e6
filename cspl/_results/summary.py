"""The tables for a report."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from cspl._inference.reference import check_level
from cspl._io.writing import suffix_of, writing
from cspl._model.estimate import Estimate
from cspl._results import page_formats
from cspl._results.summary_page import page_of, warnings_of
from cspl._results.summary_record import (
    CURVE_COLUMNS,
    Record,
    coefficient_columns,
    record_of,
    strict_json,
)

if TYPE_CHECKING:
    import pandas as pd

    from cspl._formula import Encoder


class Summary:
    """A fit's model, data, coefficients and curves. It prints as text."""

    __slots__ = ("_record",)

    def __init__(self, record: Record) -> None:
        self._record = record

    def as_text(self) -> str:
        """The summary as aligned text.

        Returns
        -------
        str

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> summary = cspl.fit("current_status(age, diabetes) ~ sex", data).summary()
        >>> summary.as_text().splitlines()[0]
        'Transformation model for current status data'
        """
        return page_formats.as_text(page_of(self._record))

    def as_html(self) -> str:
        """The summary as an HTML fragment.

        Returns
        -------
        str

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> summary = cspl.fit("current_status(age, diabetes) ~ sex", data).summary()
        >>> summary.as_html().splitlines()[0]
        '<div class="cspl-summary">'
        """
        return page_formats.as_html(page_of(self._record))

    def as_latex(self) -> str:
        """The summary as a LaTeX fragment, which needs no package.

        Returns
        -------
        str

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> summary = cspl.fit("current_status(age, diabetes) ~ sex", data).summary()
        >>> "{tabular}" in summary.as_latex()
        True
        """
        return page_formats.as_latex(page_of(self._record))

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a workbook: `as_frame` on one sheet, and the summary, unrounded, on another.

        Parameters
        ----------
        path : str or path
            Its name ends in ``.xlsx``.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> summary = cspl.fit("current_status(age, diabetes) ~ sex", data).summary()
        >>> summary.to_excel("diabetes.xlsx")
        """
        from cspl._results.workbook import write_workbook

        if suffix_of(name := os.fsdecode(path)) != ".xlsx":
            raise ValueError(f"A workbook's name must end in .xlsx; got '{name}'.")
        with writing(path) as stream:
            write_workbook(self.as_frame().reset_index(), stream, page_of(self._record))

    def as_dict(self) -> dict[str, Any]:
        """The summary as strict JSON values, unrounded.

        Returns
        -------
        dict
            None stands for a number that is undefined or infinite.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> summary = cspl.fit("current_status(age, diabetes) ~ sex", data).summary()
        >>> summary.as_dict()["nobs"]
        7024
        """
        return {"warnings": page_of(self._record).warnings, **strict_json(self._record)}

    def as_frame(self) -> pd.DataFrame:
        """The linear coefficients.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, se, statistic, pvalue, lower, upper``; then ``hazard_ratio`` under
            PH or ``odds_ratio`` under PO, with its ``_lower`` and ``_upper``. A fit that is
            separated, did not converge or carries a caution also has a ``warning`` column.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> summary = cspl.fit("current_status(age, diabetes) ~ sex", data).summary()
        >>> summary.as_frame()["hazard_ratio"].round(2).to_dict()
        {'sex[T.male]': 1.32}
        """
        return self._frame("coefficients", coefficient_columns(self._record["ratio"]))

    @property
    def smooths(self) -> pd.DataFrame:
        """Each curve's ``edf``, and ``statistic, df, pvalue`` for the test that it is zero.

        Eta has no test. There is a ``warning`` column as in `as_frame`.
        """
        return self._frame("smooths", CURVE_COLUMNS)

    def _frame(self, key: str, columns: tuple[str, ...]) -> pd.DataFrame:
        import pandas as pd

        rows = self._record[key]
        index = pd.Index([row["term"] for row in rows], dtype=str, name="term")
        values = [[row[column] for column in columns] for row in rows]
        frame = pd.DataFrame(values, index, list(columns), dtype=float)
        if warnings := warnings_of(self._record):
            frame["warning"] = "; ".join(heading for heading, _ in warnings)
        return frame

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def summarise(estimate: Estimate, encoder: Encoder | None, level: float) -> Summary:
    """The summary of a fit, with intervals at this level."""
    return Summary(record_of(estimate, encoder, check_level(level)))
