"""Curves by group: each is for the people whom it is drawn beside."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.drawings import band_limits, drawn

import cspl


def test_prevalence_follows_a_covariate_that_changes_with_age():
    """The young are thin, so everybody's mean curve lies far under the prevalence of the old."""
    rng = np.random.default_rng(1)
    age = rng.uniform(1, 80, 20_000)
    x = age / 25 + rng.normal(0, 0.5, age.size)
    data = pd.DataFrame({"age": age, "x": x, "y": rng.exponential(900 * np.exp(-x)) < age})
    fit, times = cspl.fit("current_status(age, y) ~ x", data), np.array([20.0, 40, 60, 70])
    (line,) = drawn(fit.plot("prevalence", data=data, times=times), "estimate")
    observed = [data.y[(data.age - time).abs() < 3].mean() for time in times]
    assert_allclose(line.get_ydata(), observed, atol=0.03)
    assert np.abs(fit.standardize(data, times).estimate - observed).max() > 0.2


def test_a_followed_group_gets_the_mean_of_its_own_curves():
    data, times = cspl.simulate(n=300, seed=1, visits=3), [0.5, 1, 2]
    fit = cspl.fit("interval(left, right) ~ z1 + z2", data)
    ax = fit.plot("survival", data=data, times=times, level=0.9)
    assert ax.get_legend().get_title().get_text() == "z1"
    for k, (_, own) in enumerate(data.groupby("z1")):
        mean = fit.standardize(own, times, level=0.9)
        assert_allclose(drawn(ax, "estimate")[k].get_ydata(), 1 - mean["estimate"])
        assert_allclose(band_limits(drawn(ax, "band")[k]), 1 - mean[["upper", "lower"]].T)


def test_many_groups_get_panels_with_the_same_limits(nhanes, pyplot):
    data = nhanes.iloc[::2].copy()
    data.attrs["labels"] = {"race": "Origin", "age": "Age in years"}
    fit = cspl.fit("current_status(age, diabetes) ~ strata(race)", data)
    groups = dict(iter(data.groupby("race")))
    figures = [fit.plot(), fit.plot("transformation").figure, fit.plot("hazard").figure]
    figures += [cspl.npmle("current_status(age, diabetes) ~ race", data).plot().figure]
    figures += [fit.plot("prevalence", data=data, bins=1).figure]
    for figure in figures:
        assert [ax.get_title("left") for ax in figure.axes] == [f"Origin: {r}" for r in groups]
        assert len({(ax.get_xlim(), ax.get_ylim()) for ax in figure.axes}) == 1
        assert {ax.get_xlabel() for ax in figure.axes} == {"Age in years"}
    for ax, own in zip(figures[-1].axes, groups.values(), strict=True):
        (points,) = drawn(ax, "observed")
        assert_allclose(points.get_offsets(), [[own.age.mean(), own.diabetes.mean()]])
    assert len(drawn(fit.plot("hazard", ax=pyplot.subplots()[1]), "estimate")) == len(groups)


def test_by_takes_thirds_of_a_measurement_and_refuses_nonsense(fit, nhanes):
    ax = fit.plot("prevalence", data=nhanes, by="bmi", bins=1)
    shares = [own.get_offsets()[0, 1] for own in drawn(ax, "observed")]
    assert_allclose(shares, nhanes.groupby(pd.qcut(nhanes.bmi, 3), observed=True).diabetes.mean())
    with pytest.raises(cspl.DataError, match="1 to 24 groups"):
        fit.plot("prevalence", data=nhanes.assign(id=nhanes.index.astype(str)), by="id")
    with pytest.raises(cspl.DataError, match="the model lacks it"):
        fit.plot("hazard", data=nhanes.assign(wave=1), by="wave")
    with pytest.raises(TypeError, match="by must be"):
        fit.plot("prevalence", data=nhanes, by=["sex"])
