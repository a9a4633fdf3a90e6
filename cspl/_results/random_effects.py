"""Each cluster's predicted intercept, from a user's table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cspl._data.partitions import split
from cspl._errors import DataError
from cspl._formula import Encoder
from cspl._inference.between_clusters import predicted_effects
from cspl._inference.reference import check_level, critical_value
from cspl._inference.response_checks import checks_of
from cspl._model.estimate import Estimate
from cspl._results.checks import excursions_of, read_rows
from cspl._terms.random_intercept import random_intercept

_CELLS = 4_000_000  # of a block's clusters by coefficients


def random_effects(
    estimate: Estimate, encoder: Encoder, data: Any, level: float, weights: Any
) -> pd.DataFrame:
    """See `Result.random_effects`."""
    if (term := random_intercept(estimate.basis.terms)) is None:
        raise ValueError("The model has no random intercept, such as (1 | home).")
    reach = critical_value(check_level(level), None)
    rows = read_rows(estimate, encoder, data, None, weights, True, (term.group,))[0]
    if not len(rows):
        raise DataError("The data has no complete row.")
    excursions_of(estimate, checks_of(rows.response).seen(rows)).warn()
    parts = []
    for own in split(rows, _CELLS // estimate.basis.size):
        block, means, variances = predicted_effects(estimate, own)
        labels = pd.Index(own.labels[term.group][block.edges[:-1]], name=term.group)
        columns = {"subjects": block.sizes(), "estimate": means, "se": np.sqrt(variances)}
        parts.append(pd.DataFrame(columns, labels))
    table = pd.concat(parts).sort_index()
    margin = reach * table["se"]
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)
