"""A current status table whose rows are really visits is noticed, and households are not."""

import dask
import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from support.dense_visits import cohort

import cspl

MODEL = "current_status(time, status) ~ dose"
EVERY = cohort(150, 0).query("time > 0")
UNTIL_POSITIVE = EVERY[EVERY.groupby("id").status.shift(fill_value=0) == 0]


def warns(sign):
    return pytest.warns(cspl.DataWarning, match=f"look like repeated visits: {sign}")


@pytest.mark.parametrize("data", [EVERY, UNTIL_POSITIVE], ids=["every", "until positive"])
def test_by_an_id_in_any_order(data):
    data = data.sample(frac=1, random_state=0).rename(columns={"id": "Patient_ID"})
    for table in (
        data,
        pl.from_pandas(data),
        pl.from_pandas(data).to_arrow(),
        data.to_dict("list"),
    ):
        with warns("'Patient_ID' repeats"):
            cspl.fit(MODEL, table)


def test_by_an_id_in_a_large_table_whose_rows_are_merged():
    data = cohort(8000, 1).query("time > 0").round().eval("time = time + 1").sort_values("time")
    with warns("'id' repeats"):
        cspl.fit(MODEL, data)


@pytest.mark.parametrize("data", [EVERY, UNTIL_POSITIVE], ids=["every", "until positive"])
def test_by_the_order_of_the_rows(data, tmp_path):
    data = data.drop(columns="id")
    data.to_csv(tmp_path / "rows.csv")
    data.to_parquet(tmp_path / "rows.parquet")
    for source in (data, tmp_path / "rows.csv", tmp_path / "rows.parquet", dd.from_pandas(data, 1)):
        with warns("'time' rises in runs"), dask.config.set(scheduler="synchronous"):
            cspl.fit(MODEL, source)
    with warns("'time' rises in runs"):
        cspl.fit_arrays(cspl.current_status(data.time, data.status))


def test_clusters_help_only_if_the_visits_go_on_after_the_event():
    cspl.fit(MODEL, EVERY, cluster="id")
    with warns(".* F comes out too low"):
        cspl.fit(MODEL, UNTIL_POSITIVE, cluster="id")


def test_pbc_is_noticed_despite_its_reversals(shared_csv):
    with warns("'id' repeats"):
        cspl.fit("current_status(day, ascites) ~ albumin", shared_csv("pbc_visits.csv").dropna())


def test_different_people_are_left_alone():
    rng, n = np.random.default_rng(0), 2000
    data = cohort(n, 1).query("time > 0").groupby("id").sample(random_state=0)
    data["home"] = np.arange(n) // 5
    effect = rng.normal(size=n)[data.home] + 3 * (data.home % 2)
    shared = data.assign(status=rng.logistic(size=n) < effect + data.time - 4, dose=data.home % 2)
    for table in (
        data,
        data.assign(id=data.home),  # the ids start again in each of five surveys
        data.sort_values("time"),
        data.sort_values(["home", "time"]),
        data.assign(home=data.home // 10).sort_values(["home", "status", "time"]),
        shared.sort_values(["home", "time"]),
        data.assign(patient=data.status, child=[[k] for k in range(n)]),
    ):
        assert not cspl.fit(MODEL, table).summary().as_dict()["cautions"]


@pytest.mark.parametrize("sign", ["'id' repeats", "'time' rises in runs"])
def test_a_row_of_no_weight_may_hold_anything(sign, tmp_path):
    data = EVERY.reset_index(drop=True).assign(w=1.0, site="a")
    data.loc[1::2, "site"] = "b"
    data.loc[0, ["w", "dose", "site"]] = 0.0, np.inf, "nowhere"
    data = data if "id" in sign else data.drop(columns="id")
    data.to_parquet(tmp_path / "rows.parquet")
    for source in (data, tmp_path / "rows.parquet"):
        with warns(sign if source is data else ""):
            assert cspl.fit(f"{MODEL} + site", source, weights="w").nobs == len(data) - 1
