"""te(x, y) against a dense model that is built from SciPy's B-splines."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import null_space
from support.drawings import drawn

import cspl
from cspl._cli import main

LEFT, TE = "current_status(time, status) ~ z + ", "te(x, y)"
MARGINS = [f"{TE}[x]", f"{TE}[y]"]
BREAKS = np.array([0, 0.2, 0.5, 0.7, 1]), np.array([0, 0.3, 0.6, 1])
KNOTS = {name: own[1:-1] for name, own in zip(MARGINS, BREAKS, strict=True)}


def hill(x, y):
    return 2 * np.exp(-((x - 0.4) ** 2) / 0.05 - (y - 0.5) ** 2 / 0.15)


def cohort(shape=hill, n=2000):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, n))
    x[:2] = y[:2] = 0, 1
    z, time = rng.normal(size=n), rng.uniform(1, 10, n)
    status = rng.exponential(size=n) < 0.1 * time * np.exp(0.5 * z + shape(x, y))
    return pd.DataFrame({"x": x, "y": y, "z": z, "time": time, "status": status * 1})


DATA = cohort()


@pytest.fixture(scope="module")
def fit():
    return cspl.fit(LEFT + TE, DATA)


def margin(breaks, values):
    """The basis at the values, its penalty, and its Gram matrix over the spans and the ends."""
    spline = BSpline(np.r_[0, 0, 0, breaks, 1, 1, 1], np.eye(breaks.size + 2), 3)
    starts, widths = breaks[:-1, None], np.diff(breaks)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(2)
    bends = spline((starts + widths * (nodes + 1) / 2).ravel(), 2)
    spread = spline(np.r_[(starts + widths * np.arange(1, 8, 2) / 8).ravel(), [0, 1] * 4])
    penalty = bends.T * (widths * weights / 2).ravel() @ bends
    return spline(values), penalty, spread.T @ spread / len(spread)


def dense(smoothing):
    """On a Weibull baseline: the slope, the surface, its edf, and the marginal likelihood."""
    (a, s_x, g_x), (b, s_y, g_y) = margin(BREAKS[0], DATA.x), margin(BREAKS[1], DATA.y)
    basis = (a[:, :, None] * b[:, None]).reshape(len(DATA), -1)
    centred = null_space(basis.sum(axis=0)[None])
    design = np.c_[DATA.z, np.ones(len(DATA)), np.log(DATA.time), basis @ centred]
    rough = smoothing[0] * np.kron(s_x, g_y) + smoothing[1] * np.kron(g_x, s_y)
    penalty, theta = np.pad(centred.T @ rough @ centred, (3, 0)), np.zeros(design.shape[1])
    status = DATA.status.to_numpy()
    for _ in range(30):
        hazard = np.exp(design @ theta)
        cdf = -np.expm1(-hazard)
        information = design.T * (hazard**2 * (1 - cdf) / cdf) @ design
        score = design.T @ ((status - cdf) * hazard / cdf) - penalty @ theta
        theta += np.linalg.solve(information + penalty, score)
    loglik = status @ np.log(cdf) - (1 - status) @ hazard
    volume = np.log(np.linalg.eigvalsh(penalty)[6:]).sum()
    volume -= np.linalg.slogdet(information + penalty)[1]
    edf = np.linalg.solve(information + penalty, information).diagonal()[3:].sum()
    return theta[0], design[:, 3:] @ theta[3:], edf, loglik + (volume - theta @ penalty @ theta) / 2


def test_the_fit_is_the_dense_one_and_each_smoothing_is_the_likeliest():
    found = cspl.fit(LEFT + TE, DATA, knots=KNOTS, smoothing={"eta": np.inf}, tol=1e-7)
    smoothing = found.smoothing[MARGINS].to_numpy()
    slope, surface, edf, best = dense(smoothing)
    assert_allclose(found.params["z"], slope, rtol=1e-6)
    assert_allclose(found.smooth(TE, DATA)["estimate"], surface, atol=1e-6)
    assert_allclose(found.edf[TE], edf, rtol=1e-5)
    for factors in ([1.3, 1], [0.7, 1], [1, 1.3], [1, 0.7]):
        assert dense(smoothing * factors)[3] < best


def test_infinite_smoothing_leaves_the_slopes_and_their_product():
    straight = cspl.fit(LEFT + TE, DATA, smoothing={TE: np.inf})
    assert_allclose(straight.llf, cspl.fit(LEFT + "x * y", DATA).llf, atol=1e-4)
    assert_allclose(straight.edf[TE], 3)


def test_units_and_order_do_not_matter(fit):
    other = DATA.assign(x=5e6 + 1e4 * DATA.x, y=-1e-5 * DATA.y)
    found = cspl.fit(LEFT + "te(y, x)", other)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(
        found.smooth("te(y, x)", other)[columns], fit.smooth(TE, DATA)[columns], atol=1e-4
    )


def test_the_band_holds_the_hill(fit):
    truth = hill(DATA.x, DATA.y)[:200] - hill(DATA.x, DATA.y).mean()
    band, whole = (fit.smooth(TE, DATA[:200], simultaneous=own) for own in (False, True))
    assert truth.between(band.lower, band.upper).mean() > 0.85
    assert (whole.upper - whole.lower > 1.2 * (band.upper - band.lower)).all()
    assert fit.summary().smooths.loc[TE, "pvalue"] < 1e-10


@pytest.mark.filterwarnings("ignore:The weights")
def test_without_noise_the_band_holds_a_low_hill_that_is_mostly_smoothed_away():
    x, y, time = np.random.default_rng(0).random((3, 500))
    truth = 1.3 * np.exp(-((x - 0.35) ** 2 + (y - 0.35) ** 2) / 0.06)
    rows = pd.DataFrame({"x": x, "y": y, "time": 0.1 + 2 * time})
    chance = -np.expm1(-0.5 * rows.time * np.exp(truth))
    data = pd.concat([rows.assign(status=1, w=chance), rows.assign(status=0, w=1 - chance)])
    band = cspl.fit(f"current_status(time, status) ~ {TE}", data, weights="w").smooth(TE, rows)
    assert pd.Series(truth - truth.mean()).between(band.lower, band.upper).all()


@pytest.mark.parametrize("terms", ["s(x) + s(y) + te(x, y)", "te(x, y) + s(y) + s(x)"])
def test_beside_both_smooths_it_is_the_interaction(terms):
    data = cohort(lambda x, y: np.sin(6 * x) + y).eval("y = y ** 2")
    found = cspl.fit(LEFT + terms, data)
    pvalues = found.summary().smooths["pvalue"]
    assert found.converged and pvalues["s(x)"] < 1e-10 and pvalues[TE] > 0.01
    assert "interaction" in str(found.summary())
    # Its mean over the subjects' y is the same at every x, so s(x) is the effect of x on average.
    means = [found.smooth(TE, {"x": x, "y": data.y})["estimate"].mean() for x in (0.1, 0.5, 0.8)]
    assert np.ptp(means) < 1e-10


def test_the_map_is_blank_away_from_the_data():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    data = DATA.query("x < 0.5 or y < 0.5")
    found = cspl.fit(LEFT + TE, data)
    grid = found.smooth(TE)
    assert grid.query("x > 0.65 and y > 0.65")["estimate"].isna().all()
    assert grid.query("x < 0.5 or y < 0.5")["estimate"].notna().all()
    ax = found.plot("smooth", data=data, figure=Figure())
    x, y = np.concatenate([path.vertices for path in drawn(ax, "surface")[0].get_paths()]).T
    assert np.minimum(x, y).max() < 0.65 and x.max() > 0.99 and y.max() > 0.99
    assert drawn(ax, "above")[0].get_paths()[0].contains_point((0.35, 0.45))
    with pytest.warns(cspl.ExtrapolationWarning, match="te"):
        found.predict({"x": 0.9, "y": 0.9, "z": 0}, 5)


def test_the_command_line_fits_saves_and_reports(tmp_path):
    pytest.importorskip("matplotlib")
    DATA.to_csv(rows := tmp_path / "rows.csv", index=False)
    outputs = ["--save", tmp_path / "fit.json", "--report", tmp_path / "fit.html"]
    assert not main(list(map(str, ["fit", rows, LEFT + TE, "--knots", f"{TE}=2", *outputs])))
    expected = cspl.fit(LEFT + TE, DATA, knots={TE: 2}).smooth(TE)
    assert_allclose(cspl.load(tmp_path / "fit.json").smooth(TE), expected, atol=1e-8)
    assert "Outlined" in (tmp_path / "fit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("te(x, x)", "two different"),
        ("te(x)", "te"),
        ("te(x, y, z)", "te"),
        ("te(x, y) + te(y, x)", "more than one surface"),
        ("te(x, I(2 * x))", "on a line"),
        ("te(x, one)", "constant"),
        ("te(x, y) + x", "surface includes"),
        ("te(x, y):z", "interaction"),
        ("te(x, time)", "time"),
    ],
)
def test_refusals(terms, words):
    with pytest.raises(ValueError, match=words):
        cspl.fit(LEFT + terms, DATA.assign(one=1.0))
