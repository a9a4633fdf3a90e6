"""Cox's partial likelihood for right-censored times, by Newton's method, with Breslow's ties."""

import numpy as np


def cox(time, seen, *columns):
    """The coefficients and their standard errors."""
    order = np.argsort(-time)
    time, seen, x = time[order], seen[order], np.column_stack(columns)[order]
    last = np.searchsorted(-time, -time[seen], side="right") - 1
    beta = np.zeros(x.shape[1])
    for _ in range(8):
        risk = np.exp(x @ beta)
        total = risk.cumsum()[last]
        mean = (risk[:, None] * x).cumsum(0)[last] / total[:, None]
        squares = (risk[:, None, None] * x[:, :, None] * x[:, None]).cumsum(0)[last]
        information = (squares / total[:, None, None]).sum(0) - mean.T @ mean
        beta += np.linalg.solve(information, (x[seen] - mean).sum(0))
    return beta, np.sqrt(np.linalg.inv(information).diagonal())
