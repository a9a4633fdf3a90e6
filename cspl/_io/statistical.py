"""Read Stata, SAS and SPSS files."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from cspl._errors import DataError, import_extra
from cspl._io.columns import StoredColumn, StoredTable
from cspl._io.messages import how_to_set, reading
from cspl._io.options import Request
from cspl._io.source import Source
from cspl._io.times import DAY, as_times

_READERS = {
    "stata": ("read_dta", "a Stata file"),
    "sas": ("read_sas7bdat", "a SAS file"),
    "xport": ("read_xport", "a SAS transport file"),
    "spss": ("read_sav", "an SPSS file"),
}
# Dates and durations are numbers with a display format: its pattern, their unit and their origin.
_SAS_TIMES = (
    (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT[A-Z]+|[BE]8601D[TNXZ]|IS8601D[TNZ])", 1, "1960"),
    (r"(TIME|TIMEAMPM|HHMM|MMSS|HOUR|TOD|NLTIME|([BE]|IS)8601(TM|TZ|LZ))", 1, None),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]"
        r"|NLDATE|JULIAN|EURDFD[DE]|([BE]|IS)8601DA)",
        DAY,
        "1960",
    ),
)
_TIMES = {
    "sas": _SAS_TIMES,
    "xport": _SAS_TIMES,
    "spss": (
        (r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)", 1, "1582-10-14"),
        (r"[DM]?TIME", 1, None),
    ),
    "stata": (
        (r"%-?t?d.*", DAY, "1960"),
        (r"%-?t[cC](HH|Hh|hH|hh):MM(:SS)?(\.s+)?", 1e-3, None),
        (r"%-?t[cC].*", 1e-3, "1960"),
    ),
}
_TRANSPORT_RECORD = 80
_SPSS_TRIAL = (
    "import sys, pyreadstat; "
    "pyreadstat.read_sav(sys.argv[1], metadataonly=True, output_format='dict')"
)


def read_statistical(source: Path | bytes, kind: str, request: Request) -> StoredTable:
    """Read the wanted columns, with every kind of missing value that the file declares as NaN."""
    function, description = _READERS[kind]
    if isinstance(source, bytes):
        with tempfile.TemporaryDirectory() as folder:
            unpacked = Path(folder, "table")
            unpacked.write_bytes(source)
            return read_statistical(unpacked, kind, request)
    read = getattr(import_extra("pyreadstat", "files", f"Reading {description}"), function)
    encoding = request.options.encoding
    advice = (
        "It may be damaged or incomplete, or need its encoding, as in "
        f"{how_to_set('encoding', 'cp1252')}."
    )
    with reading(description, advice):
        if kind == "spss":
            _check_spss_dictionary(source)
        _, about = read(str(source), metadataonly=True, encoding=encoding)
        names = [name or "" for name in about.column_names]
        wanted = {name: names[j] for name, j in request.locate(names).items()}
        if kind == "xport":
            _check_transport(source.read_bytes(), sum(about.variable_storage_width.values()))
        # pyreadstat's own conversion makes a duration a time of day, which wraps at 24 hours.
        table, about = read(
            str(source),
            usecols=list(wanted.values()) or None,
            encoding=encoding,
            disable_datetime_conversion=True,
        )
        labels = about.column_names_to_labels
        columns = {
            name: _column(table[field], field, about, kind)._replace(label=labels.get(field))
            for name, field in wanted.items()
        }
    return StoredTable(columns, len(table), Source(request))


def _column(values: pd.Series, field: str, about: Any, kind: str) -> StoredColumn:
    """The type is the file's: pyreadstat gives objects for integers with a gap, and no float32."""
    stored = about.readstat_variable_types[field]
    if stored == "string":
        return StoredColumn(values)
    values = pd.to_numeric(values).astype("float32" if stored == "float" else "float64")
    shown_as = about.original_variable_types.get(field) or ""
    for pattern, seconds, origin in _TIMES[kind]:
        if re.fullmatch(rf"{pattern}[0-9.]*", shown_as if kind == "stata" else shown_as.upper()):
            return StoredColumn(pd.Series(as_times(values.to_numpy(), seconds, origin)))
    return StoredColumn(values, value_labels=about.variable_value_labels.get(field))


def _check_spss_dictionary(path: Path) -> None:
    """A damaged list of variables can crash ReadStat, so another process meets it first."""
    if not sys.executable or getattr(sys, "frozen", False):
        return
    try:
        command = [sys.executable, "-P", "-c", _SPSS_TRIAL, str(path)]
        status = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode
    except OSError:
        return
    if status not in (0, 1):  # 1 is an ordinary exception, which the real reading reports.
        raise DataError("The list of variables in this SPSS file is damaged.")


def _check_transport(content: bytes, row_bytes: int) -> None:
    """The format stores no row count, so a cut file would just have fewer rows."""
    starts = [found.start() for found in re.finditer(rb"HEADER RECORD\*{7}OBS", content)]
    if len(starts) > 1:
        raise DataError(f"The file holds {len(starts)} data sets. Export the one you need alone.")
    left_over = (len(content) - starts[0] - _TRANSPORT_RECORD) % row_bytes
    if len(content) % _TRANSPORT_RECORD or content[len(content) - left_over :].strip(b" \0"):
        raise DataError("The file ends inside a row, so it is incomplete.")
