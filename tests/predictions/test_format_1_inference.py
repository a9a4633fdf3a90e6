import json

import pytest
from data.models.make_format_1_inference import FOLDER, NESTED, RECORD, inference, ratios
from numpy.testing import assert_allclose

import cspl

RELEASED = json.loads(RECORD.read_text())


def saved_again(path, folder):
    cspl.load(path).save(folder / path.name)
    return cspl.load(folder / path.name)


@pytest.mark.parametrize("name", RELEASED["models"])
def test_a_model_keeps_the_bands_and_aic_that_it_was_saved_with(name, tmp_path):
    path = FOLDER / f"{name}.json"
    found = inference(cspl.load(path))
    for key, expected in RELEASED["models"][name].items():
        assert_allclose(found[key], expected, rtol=1e-7, atol=1e-12, err_msg=key)
    assert inference(saved_again(path, tmp_path)) == found


def test_models_keep_their_likelihood_ratio_tests(tmp_path):
    models = {name: saved_again(FOLDER / f"format_1_{name}.json", tmp_path) for name in NESTED}
    assert_allclose(ratios(models), RELEASED["ratios"], rtol=1e-9)
