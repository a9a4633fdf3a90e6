"""Coverage of 95% intervals with an imperfect test, fitted with its known accuracy and naively.

The truth is the scenario S1 of Liu, Lu and McMahan under proportional hazards.
Run: python bench/assay.py [--reps 1000]
"""

import argparse
import warnings

import numpy as np
from common import print_table, software

import cspl
from cspl._simulate import SCENARIOS

TRUTH = SCENARIOS["S1"]
TERMS = "z1 + z2 + s(w1) + s(w2)"
PLAIN = f"current_status(time, status) ~ {TERMS}"
PROFILE = {"z1": 0.0, "z2": 0.0, "w1": -0.5, "w2": 0.0}
PROFILE_TIME = 1.0

Columns = dict[str, np.ndarray]
Fits = dict[str, tuple[str, dict]]  # a formula and options, by name


def covariates(rng: np.random.Generator, n: int) -> Columns:
    return {
        "z1": rng.integers(0, 2, n) * 1.0,
        "z2": rng.normal(size=n),
        "w1": rng.uniform(-1, 1, n),
        "w2": rng.uniform(-1, 1, n),
        "time": rng.exponential(TRUTH.mean_inspection, n),
    }


def cumulative_hazard(x: dict) -> np.ndarray:
    linear = TRUTH.beta[0] * x["z1"] + TRUTH.beta[1] * x["z2"]
    return np.exp(TRUTH.eta(x["time"]) + linear + TRUTH.phi[0](x["w1"]) + TRUTH.phi[1](x["w2"]))


def assay(rng: np.random.Generator) -> tuple[Columns, Fits]:
    """5,000 people, tested with sensitivity 0.85 and specificity 0.95."""
    data = covariates(rng, 5000)
    infected = rng.exponential(size=5000) <= cumulative_hazard(data)
    data["status"] = rng.random(5000) < np.where(infected, 0.85, 0.05)
    formula = f"current_status(time, status, sensitivity=0.85, specificity=0.95) ~ {TERMS}"
    return data, {"known accuracy": (formula, {}), "naive": (PLAIN, {})}


def outcome(formula: str, data: Columns, options: dict) -> list[float]:
    """Whether the fit converged, z1's error, and whether z1, z2 and one prevalence are covered."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cspl.ConvergenceWarning)
        fit = cspl.fit(formula, data, n_jobs=1, progress=False, **options)
    band = fit.predict(PROFILE, PROFILE_TIME)
    lower, upper = np.vstack([fit.conf_int(), band[["lower", "upper"]]]).T
    truth = [*TRUTH.beta, -np.expm1(-cumulative_hazard(PROFILE | {"time": PROFILE_TIME}))]
    return [fit.converged, fit.params["z1"] - truth[0], *((lower <= truth) & (truth <= upper))]


def study(reps: int) -> list[list[str]]:
    """A row for each way of fitting. Fits that did not converge count too."""
    outcomes: dict[str, list[list[float]]] = {}
    for rep in range(reps):
        data, fits = assay(np.random.default_rng([2, rep]))
        for name, (formula, options) in fits.items():
            outcomes.setdefault(name, []).append(outcome(formula, data, options))
    rows = []
    for name, values in outcomes.items():
        means, errors = np.mean(values, axis=0), np.std(values, axis=0) / np.sqrt(reps)
        coverage = [f"{100 * m:.1f} ({100 * e:.1f})" for m, e in zip(means, errors, strict=True)]
        bias = f"{means[1]:+.3f} ({errors[1]:.3f})"
        rows.append([name, bias, *coverage[2:], f"{100 * means[0]:.1f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    print(software())
    print_table(
        ["fit", "bias of z1", "z1 covered", "z2 covered", "F covered", "converged"],
        study(arguments.reps),
        f"Percent of {arguments.reps:,} samples, with Monte Carlo errors in brackets",
    )


if __name__ == "__main__":
    main()
