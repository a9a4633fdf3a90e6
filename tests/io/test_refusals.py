"""Files and options that cannot be used give a `DataError` that names the cause."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest

import cspl
from cspl import DataError

ROWS = "a,b\n" + "".join(f"{i},{i % 7}\n" for i in range(300))


def fit(path, rhs="a + b", **options):
    return cspl.fit(f"current_status(1, 1) ~ {rhs}", path, **options)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("\ufeff \n\n", "empty"),
        ("a,b\n", "no data"),
        ("1,2\n3,4\n", "no row of column names"),
        ("a,b,a\n1,2,3\n", "Columns 1 and 3 share the name 'a'"),
        (ROWS + "1,2,5\n3,4\n", "Line 302 has 3 fields where 2"),
        (ROWS + "1\n3,4,5\n6,7\n", "Line 302 has 1 field"),
        (ROWS + "1", "Line 302 has 1 field"),
        ("a,b,c\n1,2,x\n1,2,5,\n", "Line 3 has 4 fields"),
        ("a,b\n1,2,5\n1,3,5\n", "Line 2 has 3 fields"),
        ('a,b,c\n1,2,"x\n3,4,y\n', "Line 2 opens a quotation"),
        ('a,b,c\n1,2,"x\n3,4,"y\n5,6,z\n', "Line 2 opens a quotation"),
        ('a,b,c\n1,2,x\n3,4,"y', "Line 3 opens a quotation"),
        ('"a,b\n1,2\n', "Line 1 opens a quotation"),
        ("a,b\nyears,kg\n1,2\n3,4\n", r"'years' \(line 2\)"),
        (ROWS + "b,a\n1,2\n", r"'b' \(line 302\)"),
        (ROWS + "1,\0\0\0\0" + "5\n", "Line 302 holds zero bytes"),
        ("<html><table><tr><td>a</td></tr></table></html>", "HTML"),
        (np.random.default_rng(0).bytes(3000), "binary"),
        (ROWS.encode("utf-16")[:-1], "not valid utf-16"),
        (gzip.compress(ROWS.encode())[:-9], "gzip"),
        (bz2.compress(ROWS.encode())[:-9], "bzip2"),
        (lzma.compress(ROWS.encode())[:-9], "xz"),
        (b"PK\x03\x04 cut short", "zip"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isidentifier() else "",
)
def test_unusable_content(save, content, cause):
    with pytest.raises(DataError, match=rf"cohort\.csv: .*{cause}"):
        fit(save(content))


def test_ditto_marks_that_join_rows_are_pointed_out(save):
    with pytest.warns(UserWarning, match="join lines 3 to 4"):
        cspl.fit("current_status(1, a) ~ 1", save('a,b\n1,x\n0,"\n1,"\n'))


def test_a_stray_byte_in_utf8_names_its_line(save):
    with pytest.raises(DataError, match="line 4.*not UTF-8"):
        fit(save("a,b\n1,Zürich\n2,Zürich\n".encode() + b"3,Z\xfcrich\n"))


def test_unknown_names_suggest_the_nearest(save):
    path = save("age,status\n1,0\n")
    with pytest.raises(DataError, match="no column 'staus'. Did you mean 'status'"):
        fit(path, "age + staus")
    with pytest.raises(DataError, match="Did you mean 'status'.*read options"):
        fit(path, "age", read={"categorical": "staus"})
    with pytest.raises(DataError, match="no such file. Did you mean 'cohort.csv'"):
        fit(path.with_name("cohrt.csv"))


def test_only_local_files_are_read(save, tmp_path):
    with pytest.raises(DataError, match="folder without Parquet"):
        fit(tmp_path)
    with pytest.raises(DataError, match="Only local files"):
        fit(save(ROWS).as_uri())


def test_an_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("2019.csv", ROWS)
        archive.writestr("2020.csv", ROWS)
    with pytest.raises(DataError, match="2019.csv.*2020.csv"):
        fit(tmp_path / "two.zip")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"decimals": ","}, "Did you mean 'decimal'"),
        ({"decimal": ";"}, "'decimal' must be"),
        ({"decimal": ",", "thousands": ","}, "different"),
        ({"encoding": "base64"}, "'encoding' must be"),
        ({"delimiter": "ab"}, "'delimiter' must be"),
        ({"header_row": 0}, "from 1"),
        ({"sheet": 1.5}, "'sheet' must be"),
        ({"format": "word"}, "one of csv"),
        ({"numeric": {"a": [9]}}, "a list"),
        ({"date_order": "ymd"}, "'dmy' or 'mdy'"),
        ({"numeric": "a", "categorical": "a"}, "not categorical"),
        ("decimal=,", "dictionary"),
    ],
)
def test_bad_options(save, settings, cause):
    with pytest.raises(DataError, match=cause):
        fit(save(ROWS), read=settings)
