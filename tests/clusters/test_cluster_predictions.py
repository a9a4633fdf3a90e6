"""What a fit with a random intercept predicts, and how it travels."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.homes import CDFS, GRID, MASSES, homes
from support.partitioned import write_folder

import cspl
from cspl._cli import main
from cspl._terms import term

FORMULA = "current_status(time, status) ~ x + z + (1 | home)"
DATA = homes(250, 1.5)
PEOPLE, TIMES = pd.DataFrame({"x": [-2.0, 0, 3], "z": [1, 0, 0]}), np.array([0.15, 1, 2.9])


@pytest.fixture(scope="module")
def fit():
    return cspl.fit(FORMULA, DATA)


@pytest.mark.parametrize("link", CDFS)
def test_predictions_average_over_the_intercept_unless_it_is_zero(link):
    fit = cspl.fit(FORMULA, DATA, link=link)

    def predicted(kind, times=TIMES, **options):
        return fit.predict(PEOPLE, times, kind, **options)["estimate"].to_numpy()

    eta = fit.transformation(TIMES)["estimate"].to_numpy()
    x = ((PEOPLE @ fit.params).to_numpy()[:, None] + eta).ravel()
    assert_allclose(predicted("cdf", random="zero"), CDFS[link](x))
    cdf = CDFS[link](x[:, None] + fit.ancillary.iat[0, 0] * GRID) @ MASSES
    assert_allclose(predicted("cdf"), cdf, atol=1e-6)
    rise = np.subtract(*(predicted("cumulative_hazard", TIMES + h) for h in (1e-5, -1e-5)))
    assert_allclose(predicted("hazard"), rise / 2e-5, rtol=1e-5)
    mean = fit.standardize(PEOPLE, TIMES)["estimate"]
    assert_allclose(mean, cdf.reshape(3, 3).mean(axis=0), atol=1e-6)
    for random in ("average", "zero"):
        (median,) = fit.quantile(PEOPLE[1:2], random=random)["estimate"]
        assert_allclose(fit.predict(PEOPLE[1:2], median, random=random)["estimate"], 0.5)


def test_the_ends_of_time_and_missing_rows(fit):
    with pytest.warns(cspl.ExtrapolationWarning):
        table = fit.predict({"x": [0, np.nan], "z": [0, 0]}, [0, np.inf])
    assert_allclose(table["estimate"], [0, 1, np.nan, np.nan])


def test_random_is_checked(fit):
    with pytest.raises(ValueError, match="'average' or 'zero'"):
        fit.predict(PEOPLE, random="none")
    plain = cspl.fit("current_status(time, status) ~ x + z", DATA)
    with pytest.raises(ValueError, match="needs a model with a random intercept"):
        plain.predict(PEOPLE, random="zero")
    with pytest.raises(ValueError, match="no random intercept"):
        plain.random_effects(DATA)


def posterior(fit, raw):
    """Each home's mean and variance, from the conditional predictions at other coefficients."""
    moved = cspl.Result(replace(fit._estimate, coefficients=raw), fit._encoder)
    b = moved.ancillary.iat[0, 0] * GRID
    x = moved.predict(DATA, kind="link", random="zero")["estimate"].to_numpy()
    cdf = CDFS["ph"](x[:, None] + b)
    chances = pd.DataFrame(np.where(DATA.status.to_numpy()[:, None], cdf, 1 - cdf))
    chances = chances.groupby(DATA.home.to_numpy()).prod().to_numpy() * MASSES
    chances /= chances.sum(axis=1, keepdims=True)
    return chances @ b, chances @ b**2 - (chances @ b) ** 2


def test_random_effects_are_posterior_means_with_the_error_of_prediction(fit):
    table, raw = fit.random_effects(DATA.sample(frac=1, random_state=0)), fit._estimate.coefficients
    assert table.index.name == "home"
    assert table["subjects"].equals(DATA.groupby("home").size().astype(float))
    means, variances = posterior(fit, raw)
    slopes = np.array([posterior(fit, raw + h)[0] - means for h in 1e-5 * np.eye(raw.size)]) / 1e-5
    variances += np.einsum("ic,ij,jc->c", slopes, fit._estimate.covariance, slopes)
    assert_allclose(table["estimate"], means, atol=1e-3)
    assert_allclose(table["se"], np.sqrt(variances), rtol=2e-3)


@pytest.mark.parametrize("count", [8, 250])
def test_the_plot_shows_each_cluster_in_order(fit, count):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    data = DATA[DATA.home < count]
    ax = fit.plot("random_effects", data=data, ax=figure.add_subplot())
    expected = fit.random_effects(data)["estimate"].sort_values()
    (points,) = (line for line in ax.lines if line.get_gid() == "estimate")
    assert_allclose(points.get_xdata(), expected)
    if count == 8:
        assert [int(own.get_text()) for own in ax.get_yticklabels()] == expected.index.tolist()


def test_saving_and_pickling_keep_everything(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for again in (cspl.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.predict(PEOPLE, TIMES), fit.predict(PEOPLE, TIMES))
        assert_allclose(again.random_effects(DATA), fit.random_effects(DATA))


def test_blocks_threads_and_files_give_one_answer(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(term.Terms, "block_rows", property(lambda terms: 100))
    write_folder(tmp_path, [DATA[DATA.home < 100], DATA[DATA.home >= 100]])
    for data in (DATA.sample(frac=1, random_state=0), tmp_path):
        assert_allclose(cspl.fit(FORMULA, data, n_jobs=2).ancillary, fit.ancillary, atol=1e-3)


def test_a_bootstrap_draws_whole_clusters():
    boot = cspl.bootstrap(FORMULA, DATA, 100, seed=1, n_jobs=1, smoothing=np.inf)
    fit = boot.fit
    assert boot.n_failed == 0
    assert_allclose(boot.bse, fit.bse, rtol=0.3)
    for random in ("average", "zero"):
        drawn, wald = (own.predict(PEOPLE[1:2], 1.0, random=random) for own in (boot, fit))
        assert_allclose(drawn, wald, atol=0.04)


def test_the_command_line(fit, tmp_path, capsys):
    data, model = str(tmp_path / "homes.csv"), str(tmp_path / "fit.json")
    DATA.to_csv(data, index=False)
    assert main(["fit", data, FORMULA, "--save", model]) == 0
    assert "sd(home)" in capsys.readouterr().out
    wanted = {"zero": fit.predict(DATA, random="zero"), "effects": fit.random_effects(DATA)}
    for random, expected in wanted.items():
        assert main(["predict", model, data, "--random", random, "--output-format", "csv"]) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert_allclose(table["upper"], expected["upper"], atol=1e-6)
