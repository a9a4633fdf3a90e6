"""The model with full design matrices, from the paper's formulas and SciPy's B-splines.

Data is a mapping of columns: `time`, `status` and perhaps `trials`, `se` and `sp`; or `left`,
`right` and perhaps `entry`. `weight` and `stratum` are optional. Columns whose names start with
z are linear, and those that start with w and a digit are smooth.
"""

import math
import re

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, qr
from support.dense_links import Error


def basis_matrix(x, breaks, degree=3, derivative=0):
    knots = np.r_[[breaks[0]] * degree, breaks, [breaks[-1]] * degree]
    basis = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    # SciPy corrupts its memory when asked for a derivative far above the degree.
    return basis(x, nu=derivative) if derivative <= degree else 0 * basis(x)


def penalty_root(breaks, degree, order):
    """R, where |R c|^2 integrates the squared derivative over a range rescaled to [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(4 - min(order, 3))
    half, length = np.diff(breaks)[:, None] / 2, breaks[-1] - breaks[0]
    x = (breaks[:-1, None] + half * (1 + nodes)).ravel()
    scale = np.sqrt((half * weights).ravel() * length ** (2 * order - 1))
    return scale[:, None] * basis_matrix(x, breaks, degree, order)


def quantile_breaks(values, count):
    """The range, and the distinct type 2 quantiles inside it."""
    ordered = np.sort(values)
    # Whole numbers decide whether a quantile falls between two values, so rounding cannot.
    below, remainder = np.divmod(np.arange(1, count + 1) * ordered.size, count + 1)
    inner = (ordered[below] + ordered[below - (remainder == 0)]) / 2
    return np.unique(np.r_[ordered[0], inner, ordered[-1]])


def linear_names(data):
    return [name for name in data if name.startswith("z")]


def smooth_names(data):
    return [name for name in data if re.match(r"w\d", name)]


class Dense:
    """Raw coefficients are each eta's, each smooth's, and the linear ones; `raw = Q @ theta`."""

    def __init__(
        self, data, link="ph", method="penalized", penalty_order=2, knots=None, *, like=None
    ):
        """`like` is a cspl basis whose knots to borrow; without it they are placed here."""
        data = {name: np.asarray(data[name]) for name in data}
        self.data, self.error = data, Error(link)
        size = len(next(iter(data.values())))
        self.weight = data.get("weight", np.ones(size))
        self.totals = self.weight * data.get("trials", 1)
        self.stratum = np.unique(data.get("stratum", np.zeros(size)), return_inverse=True)[1]
        self.n_strata = self.stratum.max() + 1
        if like is None:
            self.log_time = method == "penalized" and data["time"].min() > 0
            self.splines = self._place_knots(knots)
        else:
            self.log_time, self.splines = (
                like.baseline.log_time,
                [(s.breaks, s.degree) for s in like.splines],
            )
        curved = zip(smooth_names(data), self.splines[self.n_strata :], strict=True)
        smooths = [basis_matrix(data[name], *spline) for name, spline in curved]
        linear = [data[name] for name in linear_names(data)]
        self.covariates = np.column_stack([np.empty((size, 0)), *smooths, *linear])
        sizes = [len(breaks) - 1 + degree for breaks, degree in self.splines]
        self.n_gamma, self.n_linear = sum(sizes[: self.n_strata]), len(linear)

        counted = self.totals * self._is_informative()
        reductions = [np.eye(size) for size in sizes[: self.n_strata]]
        reductions += [qr((counted @ basis)[:, None])[0][:, 1:] for basis in smooths]
        self.Q = block_diag(*reductions, np.eye(self.n_linear))
        self.size = self.Q.shape[1]
        edges = np.cumsum([0, *(q.shape[1] for q in reductions)])
        self.roots, self.ranks = [], []
        for j, (q, (breaks, degree)) in enumerate(zip(reductions, self.splines, strict=True)):
            if method == "published":
                root = np.diff(np.eye(q.shape[1]), penalty_order, axis=0)
            else:
                root = penalty_root(breaks, degree, penalty_order) @ q
            self.roots.append(root @ np.eye(self.size)[edges[j] : edges[j + 1]])
            self.ranks.append((q.shape[1] if method == "published" else len(q)) - penalty_order)
        rises = np.diff(np.eye(self.size)[: self.n_gamma], axis=0)
        self.rises = np.delete(rises, edges[1 : self.n_strata] - 1, axis=0)

    def _is_informative(self):
        if "time" in self.data:
            return (self.data["time"] > 0) | (not self.log_time)
        return (self.data["left"] > 0) | np.isfinite(self.data["right"])

    def _place_knots(self, knots):
        subjects = np.repeat(np.arange(self.totals.size), self.totals.astype(int))
        time = self._scaled(self.data["time"])[subjects]
        samples = [time[self.stratum[subjects] == k] for k in range(self.n_strata)]
        samples += [self.data[name][subjects] for name in smooth_names(self.data)]
        counts = [math.ceil(x.size ** (1 / 3) - 1e-9) if knots is None else knots for x in samples]
        return [(quantile_breaks(x, count), 3) for x, count in zip(samples, counts, strict=True)]

    def _scaled(self, time):
        return np.log(time) if self.log_time else time

    def design(self, time, rows=slice(None), derivative=0):
        """The raw design of some rows at their times, or its derivative in time."""
        time = time[rows]
        etas = [
            basis_matrix(self._scaled(time), *spline, derivative) * (self.stratum[rows, None] == k)
            for k, spline in enumerate(self.splines[: self.n_strata])
        ]
        if derivative:
            per_time = 1 / time[:, None] if self.log_time else 1
            return np.hstack([*etas, 0 * self.covariates[rows]]) * per_time
        return np.hstack([*etas, self.covariates[rows]])

    def raw_of(self, fit):
        """A fit's coefficients, with eta describing a subject whose linear columns are 0."""
        estimate = fit._estimate
        basis, raw = estimate.basis, estimate.coefficients
        curves = raw[: basis.slices[-1].stop].copy()
        curves[: self.n_gamma] += basis.origin @ raw
        return np.r_[curves, estimate.linear]

    def theta_of(self, fit):
        return self.Q.T @ self.raw_of(fit)

    def root(self, smoothing):
        """R, where the penalty is |R theta|^2 / 2."""
        return np.vstack([np.sqrt(v) * r for v, r in zip(smoothing, self.roots, strict=True)])

    def sums(self, theta, observed=False):
        loglik, score, information = self.raw_sums(self.Q @ theta, observed)
        return loglik, self.Q.T @ score, self.Q.T @ information @ self.Q

    def raw_sums(self, raw, observed=False):
        """The log-likelihood, the score and the information."""
        data, weight = self.data, self.weight
        if "time" in data:
            rows = self._is_informative()
            design, events = self.design(data["time"], rows), (weight * data["status"])[rows]
            if "se" in data:
                return self._misclassified(raw, design, events, rows)
            return self._status(raw, design, events, self.totals[rows], observed)
        left, right, entry = data["left"], data["right"], data.get("entry", 0 * weight)
        left = np.maximum(left, entry)
        before, after = (left == 0) & (right < np.inf), (right == np.inf) & (left > 0)
        exact, late = left == right, entry > 0
        between = (left > 0) & (left < right) & (right < np.inf)
        parts = [
            self._status(raw, self.design(right, before), weight[before], weight[before], observed),
            self._status(raw, self.design(left, after), 0, weight[after], observed),
            self._status(raw, self.design(entry, late), 0, -weight[late], observed),
            self._between(raw, self.design(left, between), self.design(right, between), between),
            self._exact(raw, self.design(left, exact), self.design(left, exact, 1), exact),
        ]
        return tuple(sum(terms) for terms in zip(*parts, strict=True))

    def _status(self, raw, design, events, totals, observed):
        error, x, survivors = self.error, design @ raw, totals - events
        hazard, reverse, slope = error.hazard(x), error.reverse_hazard(x), error.slope(x)
        weight = totals * hazard * reverse
        if observed:
            weight = events * reverse * (reverse - slope) + survivors * hazard * (hazard + slope)
        return (
            np.sum(events * error.log_cdf(x) + survivors * error.log_sf(x)),
            (events * reverse - survivors * hazard) @ design,
            design.T * weight @ design,
        )

    def _misclassified(self, raw, design, events, rows):
        x, se, sp = design @ raw, self.data["se"][rows], self.data["sp"][rows]
        cdf, totals = self.error.cdf(x), self.totals[rows]
        p = se * cdf + (1 - sp) * (1 - cdf)
        rate = (se + sp - 1) * np.exp(self.error.log_pdf(x))
        return (
            np.sum(events * np.log(p) + (totals - events) * np.log1p(-p)),
            ((events - totals * p) * rate / (p * (1 - p))) @ design,
            design.T * (totals * rate**2 / (p * (1 - p))) @ design,
        )

    def _between(self, raw, left, right, rows):
        error, a, b, weight = self.error, left @ raw, right @ raw, self.weight[rows]
        log_p = error.log_between(a, b)
        at_a, at_b = np.exp(error.log_pdf(a) - log_p), np.exp(error.log_pdf(b) - log_p)
        scores = at_b[:, None] * right - at_a[:, None] * left
        information = scores.T * weight @ scores
        information += left.T * (weight * at_a * error.slope(a)) @ left
        information -= right.T * (weight * at_b * error.slope(b)) @ right
        return weight @ log_p, weight @ scores, information

    def _exact(self, raw, design, derivative, rows):
        error, x, rate, weight = self.error, design @ raw, derivative @ raw, self.weight[rows]
        information = design.T * (weight * error.curvature(x)) @ design
        return (
            weight @ (error.log_pdf(x) + np.log(rate)),
            (weight * error.slope(x)) @ design + (weight / rate) @ derivative,
            information + derivative.T * (weight / rate**2) @ derivative,
        )
