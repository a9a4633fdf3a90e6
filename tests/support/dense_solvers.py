"""Slow, plain ways to fit a `Dense` model, and to check that a point is its optimum."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear, minimize


def pooled(values, weights):
    """Isotonic regression by its max-min formula."""
    mass, moment = np.r_[0, np.cumsum(weights)], np.r_[0, np.cumsum(weights * values)]
    size = len(values)
    return np.array(
        [
            max(
                ((moment[k + 1 :] - moment[i]) / (mass[k + 1 :] - mass[i])).min()
                for i in range(k + 1)
            )
            for k in range(size)
        ]
    )


def best_step(upper, gradient, rises, slack):
    """Maximise g's - |Us|^2 / 2 subject to slack + rises @ s >= 0, through the dual problem."""
    free = solve_triangular(upper, gradient, trans="T")
    step = solve_triangular(upper, free)
    if (slack + rises @ step >= 0).all():
        return step
    # Whitened, the programme is a least-distance problem (Lawson and Hanson, chapter 23).
    normals = solve_triangular(upper, rises.T, trans="T")
    system = np.vstack([normals, -slack - rises @ step]) / np.linalg.norm(normals, axis=0)
    target = np.eye(len(system))[-1]
    dual = lsq_linear(system, target, (0, np.inf), method="bvls", tol=1e-15, max_iter=1000).x
    residual = system @ dual - target
    return solve_triangular(upper, free - residual[:-1] / residual[-1])


def newton_step(model, theta, smoothing, observed=False):
    """The constrained step, and its length in standard errors."""
    _, score, information = model.sums(theta, observed or "left" in model.data)
    root = model.root(smoothing)
    values, vectors = np.linalg.eigh(information)
    upper = np.linalg.qr(np.vstack([root, (vectors * np.sqrt(np.abs(values))).T]), mode="r")
    step = best_step(upper, score - root.T @ (root @ theta), model.rises, model.rises @ theta)
    return step, np.linalg.norm(upper @ step)


def kkt_violation(model, theta, smoothing):
    """The largest breach of feasibility, stationarity or the multipliers' signs, and the count
    of active constraints. Gradients are in units of their own standard deviations.
    """
    _, score, information = model.sums(theta, "left" in model.data)
    root, slack = model.root(smoothing), model.rises @ theta
    scale = np.sqrt(np.abs(np.diag(information + root.T @ root)))
    gradient = (score - root.T @ (root @ theta)) / scale
    normals = (model.rises[slack < 1e-9] / scale).T
    if normals.size:
        gradient += normals @ lsq_linear(normals, -gradient, (0, np.inf), method="bvls").x
    return max(np.abs(gradient).max(), -slack.min()), normals.shape[1]


def objective(model, theta, smoothing):
    return model.sums(theta)[0] - np.sum((model.root(smoothing) @ theta) ** 2) / 2


def rising_start(model):
    return np.r_[np.linspace(-1, 0.5, model.n_gamma), np.zeros(model.size - model.n_gamma)]


def slsqp(model, smoothing):
    """SciPy's constrained optimiser, in coordinates whitened at the start."""
    root, start = model.root(smoothing), rising_start(model)
    unwhiten = np.linalg.inv(np.linalg.cholesky(model.sums(start)[2] + root.T @ root).T)

    def loss(x):
        theta = start + unwhiten @ x
        loglik, score, _ = model.sums(theta)
        rough = root @ theta
        return rough @ rough / 2 - loglik, (root.T @ rough - score) @ unwhiten

    normals = model.rises @ unwhiten
    monotone = {
        "type": "ineq",
        "fun": lambda x: model.rises @ start + normals @ x,
        "jac": lambda x: normals,
    }
    settings = {"ftol": 1e-12, "maxiter": 500}
    with np.errstate(all="ignore"):  # its first trial steps are wild
        found = minimize(
            loss, 0 * start, jac=True, method="SLSQP", constraints=monotone, options=settings
        )
    return start + unwhiten @ found.x


def covariances(model, theta, smoothing):
    """The inverse penalised information, and the coefficients' covariance."""
    information, root = model.sums(theta, "left" in model.data)[2], model.root(smoothing)
    inverse = np.linalg.inv(information + root.T @ root)
    return inverse, inverse if "entry" in model.data else inverse @ information @ inverse


def standard_errors(model, theta, smoothing):
    return np.sqrt(np.diag(covariances(model, theta, smoothing)[1]))[model.size - model.n_linear :]


def fellner_schall(model, theta, smoothing):
    """The update of section 4.2; the penalties do not overlap, so tr(S^- S_j) is a rank."""
    inverse = covariances(model, theta, smoothing)[0]
    return np.array(
        [
            (rank - value * np.sum(root @ inverse * root)) / np.sum((root @ theta) ** 2)
            for value, root, rank in zip(smoothing, model.roots, model.ranks, strict=True)
        ]
    )


def exact_maximum(model, theta, smoothing):
    """Constrained Newton steps, halved until they help."""
    for _ in range(100):
        step, length = newton_step(model, theta, smoothing, observed=True)
        if length < 1e-3:  # then the next would be about its square
            return theta + step
        floor = objective(model, theta, smoothing)
        with np.errstate(all="ignore"):
            while not objective(model, theta + step, smoothing) >= floor:
                step /= 2
        theta = theta + step
    raise AssertionError("the reference's inner loop did not converge")


def published_maximum(model, theta, smoothing):
    """The inner loop of section 4.2: a whole scoring step, then PAVA weighted by variances."""
    root, n_gamma = model.root(smoothing), model.n_gamma
    penalty = root.T @ root
    for _ in range(500):
        _, score, information = model.sums(theta)
        new = theta + np.linalg.solve(information + penalty, score - penalty @ theta)
        if (model.rises @ new < 0).any():
            variances = np.diag(covariances(model, new, smoothing)[0])
            new[:n_gamma] = pooled(new[:n_gamma], variances[:n_gamma])
        change, theta = np.abs(new - theta).max(), new
        if change < 1e-9:
            return theta
    raise AssertionError("the reference's inner loop did not converge")


def nested_loops(model, maximise=exact_maximum, start=1.0, tol=1e-5):
    """Alternate a full maximisation and one plain update, until theta moves by under `tol`."""
    smoothing = np.full(len(model.roots), start)
    theta = maximise(model, rising_start(model), smoothing)
    for _ in range(3000):
        smoothing = fellner_schall(model, theta, smoothing)
        previous, theta = theta, maximise(model, theta, smoothing)
        if np.abs(theta - previous).max() < tol:
            return theta, smoothing
    raise AssertionError("the reference's outer loop did not converge")
