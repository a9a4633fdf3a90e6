"""Open a saved model."""

from __future__ import annotations

import os

from cspl._api.engine import notices
from cspl._errors import ConvergenceWarning, SeparationWarning, warn
from cspl._model.storage import restore
from cspl._model.storage_reading import read_model
from cspl._results.npmle import NPMLE
from cspl._results.result import Result


def load(path: str | os.PathLike[str]) -> Result | NPMLE:
    """Read a model that `save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Result or NPMLE
        With the same summary and predictions as the fit that was saved.

    Raises
    ------
    DataError
        If the file is damaged, is not a saved model, or needs a newer cspl.

    Warns
    -----
    ConvergenceWarning, SeparationWarning
        As the fit did.

    Examples
    --------
    >>> data = cspl.datasets.load("menarche")
    >>> fit = cspl.fit("current_status(age, menarche, total) ~ 1", data, link="po")
    >>> fit.save("menarche.json")
    >>> cspl.load("menarche.json").nobs
    3918
    """
    model = restore(
        path, lambda saved: (NPMLE._restored if "npmle" in saved else read_model)(saved)
    )
    if isinstance(model, NPMLE):
        model._warn()
        return model
    estimate, encoder = model
    for message, category in notices(estimate):
        if category in (ConvergenceWarning, SeparationWarning):
            warn(message, category)
    return Result(estimate, encoder)
