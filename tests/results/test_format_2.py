"""Files of format 2 give the answers that their fits gave."""

import gzip
import json

import pytest
from data.models.make_format_2 import RECORD, answers
from numpy.testing import assert_allclose

import cspl

MODELS = json.loads(gzip.decompress(RECORD.read_bytes()))


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_opens_whole(name, tmp_path):
    model, path = MODELS[name], tmp_path / "model.json"
    assert json.loads(model["saved"])["version"] == 2
    path.write_text(model["saved"], "utf-8")
    found = answers(cspl.load(path), model["rows"])
    for key, expected in model["answers"].items():
        assert_allclose(found[key], expected, rtol=1e-6, atol=1e-12, err_msg=key)
