"""Exact times that were rounded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl

FORMULA = "interval(left, right) ~ 1"


def followed(time, end=np.inf):
    return pd.DataFrame(
        {"left": np.minimum(time, end), "right": np.where(time < end, time, np.inf)}
    )


@pytest.mark.parametrize(
    ("mean", "end", "n"), [(6, 15.5, 2000), (14, np.inf, 2000), (200, 5.5, 50_000)]
)
def test_whole_years_are_warned_of_and_the_advice_is_right(mean, end, n):
    years = np.ceil(np.random.default_rng(0).exponential(mean, n))
    data = followed(years, end)
    with pytest.warns(UserWarning, match=r"steps of 1,.*interval\(time - 1, time\)"):
        cspl.fit(FORMULA, data)
    data["left"] = np.where(data.right < np.inf, data.left - 1, np.floor(data.left))
    assert_allclose(cspl.fit(FORMULA, data).predict(times=[1]).estimate, 1 / mean, rtol=0.2)


def test_counts_and_streamed_rows_are_warned_of_too(tmp_path):
    pytest.importorskip("pyarrow")
    data = followed(np.sort(np.ceil(np.random.default_rng(0).exponential(3, 3000))) / 2, 6.2)
    data.to_parquet(tmp_path / "cohort.parquet", row_group_size=200)
    with pytest.warns(UserWarning, match="steps of 0.5,"):
        cspl.fit(FORMULA, tmp_path / "cohort.parquet", memory="20KB")
    with pytest.warns(UserWarning, match="steps of 0.5,"):
        cspl.fit(FORMULA, data.value_counts().reset_index(), weights="count")


@pytest.mark.parametrize("n", [15, 60, 500, 20_000])
def test_fine_steps_draw_no_warning(n):
    rng = np.random.default_rng(n)
    for data in (
        followed(np.ceil(rng.exponential(200, n)), 365),
        followed(rng.normal(60, 10, n).round()),
    ):
        assert cspl.fit(FORMULA, data).summary().as_dict()["cautions"] == []


def test_nephropathy_draws_no_warning(shared_csv):
    fit = cspl.fit(FORMULA, shared_csv("diabetic_nephropathy.csv"))
    assert fit.summary().as_dict()["cautions"] == []
