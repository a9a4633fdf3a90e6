"""Samples in which one group of subjects separates the outcomes, for every kind of response."""

import numpy as np
import pandas as pd

RESPONSES = {
    "status": "current_status(time, status)",
    "trials": "current_status(time, count, trials=trials)",
    "test error": "current_status(time, status, sensitivity=0.9, specificity=0.95)",
    "visits": "interval(left, right)",
    "exact": "interval(left, right)",
    "visits, entry": "interval(left, right, entry)",
    "exact, entry": "interval(left, right, entry)",
}
# The terms, and the coefficients that have no finite optimum.
MODELS = {
    "level": ("x + lot", {"lot[T.c]"}),
    "reference": ("x + first", {"first[T.b]", "first[T.c]"}),
    "dense": ("x + dose", {"dose"}),
    "interaction": ("x + side * half", {"side:half"}),
    "strata": ("x + lot + strata(half)", {"lot[T.c]"}),
    "smooth": ("x + lot + s(w)", {"lot[T.c]"}),
}


def separated_sample(response, model, all_fail, seed, n=240):
    """The rows marked `odd` all fail as early as can be seen, or never do."""
    rng = np.random.default_rng(seed)
    x, half, side = rng.normal(size=n), np.arange(n) % 2, np.arange(n) // 2 % 2
    odd = (half * side == 1) if model == "interaction" else np.arange(n) < rng.integers(2, 25)
    lot = np.where(odd, "c", rng.choice(["a", "b"], n))
    entry = rng.uniform(0.5, 2, n) * ("entry" in response) * (rng.random(n) < 0.6 + seed % 2)
    onset = 5 * ((entry / 5) ** 1.5 + rng.exponential(size=n) / np.exp(0.5 * x)) ** (1 / 1.5)
    onset[odd] = entry[odd] + 1e-3 if all_fail else np.inf
    time, left, right = rng.uniform(1, 9, n), onset, onset
    is_visited = odd | ("visits" in response)
    left = np.where(is_visited, entry + np.floor(onset - entry), onset)
    right = np.where(is_visited, left + 1, onset)
    is_late = onset > entry + 8
    status = onset < time
    if response == "test error":
        status = np.where(odd, status, rng.random(n) < 0.05 + 0.85 * status)
    return pd.DataFrame(
        {
            "time": time,
            "status": status,
            "trials": 3,
            "count": np.where(odd, 3 * status, 2 * status + (rng.random(n) < 0.5)),
            "left": np.where(is_late, entry + 8, left),
            "right": np.where(is_late, np.inf, right),
            "entry": entry,
            "x": x,
            "w": rng.random(n),
            "lot": lot,
            "first": pd.Series(lot).map({"c": "a", "a": "c", "b": "b"}),
            "dose": odd * rng.uniform(1, 3, n) * 10.0 ** (seed % 5 - 2),
            "half": half,
            "side": side,
            "site": np.arange(n) % 40,
            "odd": odd,
        }
    )
