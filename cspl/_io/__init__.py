"""Read a table from a file as people really save it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from cspl._io.messages import naming
from cspl._io.options import ReadOptions, Request

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ReadOptions", "read_file", "read_table"]


def read_table(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    options: ReadOptions | None = None,
    numeric: Iterable[str] = (),
    categorical: Iterable[str] = (),
) -> pd.DataFrame:
    """Read the named columns of a local file.

    Parameters
    ----------
    path : str or path
        A delimited text, Excel, Parquet, Stata, SAS or SPSS file, or a folder of Parquet files.
    columns : iterable of str, optional
        The columns to convert and check, in the order of the result. By default, all.
    options : ReadOptions, optional
        Settles what the file leaves ambiguous.
    numeric : iterable of str
        Columns that must hold numbers. Of a column with value labels, they get the codes.
    categorical : iterable of str
        Columns used as labels, which may mix numbers and words. One that holds only plain
        numbers stays numeric, as in a data frame; `options.categorical` makes it text.

    Returns
    -------
    pandas.DataFrame
        Numbers are ``int64`` when all are whole and present, and labels are categorical.

    Raises
    ------
    DataError
        If the file cannot be read or is ambiguous. The message starts with the path.
    """
    wanted = None if columns is None else tuple(dict.fromkeys(columns))
    request = Request(wanted, options or ReadOptions(), set(numeric), set(categorical))
    return read_file(os.fsdecode(path), request)


def read_file(name: str, request: Request) -> pd.DataFrame:
    """`read_table` for a request that is already made up."""
    from cspl._io.formats import read_any  # it loads pandas

    with naming(name):
        frame = read_any(name, request).to_frame()
    request.warn(name)
    return frame
