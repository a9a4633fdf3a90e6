"""Two routes to one fit must agree to the last bit."""

import json
import tempfile
from pathlib import Path


def saved_model(fit):
    """All that a fit learned, as docs/saved-models.md describes it."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "model.json"))
        return json.loads(path.read_text())["model"]


def assert_same_fit(first, second):
    assert repr(first) == repr(second)
    assert saved_model(first) == saved_model(second)
