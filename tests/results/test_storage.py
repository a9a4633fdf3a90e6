import bz2
import dataclasses
import gzip
import json
import lzma
import os
import pickle
import warnings
from pathlib import Path
from random import Random

import numpy as np
import pytest
from data.models.make_models import KINDS, NEW_ROWS, TIMES, fit, numbers
from hypothesis import given, settings
from hypothesis import strategies as st

import cspl
from cspl._api.engine import notices
from cspl._model.cautions import Caution
from cspl._model.storage import checksum

FOLDER = Path(__file__).parents[1] / "data" / "models"
SAVED = FOLDER / "v1_formula.json"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.json"


def contents(estimate):
    """Every field, so that one which is added but not saved fails the round trip."""
    terms = [(type(term), pickle.dumps(term.parts()), term.names) for term in estimate.basis.terms]
    return dataclasses.asdict(dataclasses.replace(estimate, basis=terms))


def sealed(path, document):
    path.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_is_the_fit(kind, scratch):
    model = fit(kind)
    model.save(scratch)
    json.loads(scratch.read_text(), parse_constant=pytest.fail)
    loaded = cspl.load(scratch)
    assert loaded.summary().as_dict() == model.summary().as_dict()
    assert numbers(loaded) == numbers(model) and repr(loaded) == repr(model)
    np.testing.assert_equal(contents(loaded._estimate), contents(model._estimate))


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_version_1_still_open(kind):
    found = numbers(cspl.load(FOLDER / f"v1_{kind}.json"))
    for key, expected in json.loads((FOLDER / f"v1_{kind}.expected").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-9, atol=1e-12)


def test_a_bad_fit_warns_again(unconverged, separated, scratch):
    for model, warning in [
        (unconverged, cspl.ConvergenceWarning),
        (separated, cspl.SeparationWarning),
    ]:
        model.save(scratch)
        with pytest.warns(warning):
            assert str(cspl.load(scratch).summary()) == str(model.summary())


def test_a_caution_is_raised_shown_and_saved(scratch):
    plain, caution = cspl.load(SAVED), Caution("odd_times", "Look at 'age': it is <odd>.")
    assert plain.summary().as_dict()["cautions"] == []
    estimate = dataclasses.replace(plain._estimate, cautions=(caution,))
    assert notices(estimate)[-1] == (caution.message, UserWarning)
    type(plain)(estimate, plain._encoder).save(scratch)
    summary = cspl.load(scratch).summary()
    assert summary.as_dict()["cautions"] == [{"code": "odd_times", "message": caution.message}]
    assert "!! ODD TIMES: Look at 'age': it is <odd>." in summary.as_text()
    assert "it is &lt;odd&gt;." in summary.as_html() and "ODD TIMES" in summary.as_latex()
    assert set(summary.as_frame()["warning"]) == set(summary.smooths["warning"]) == {"ODD TIMES"}


def test_the_file_does_not_grow_with_the_rows(scratch):
    sizes = []
    for n in (300, 30_000):
        data = cspl.simulate(n=n, seed=1)
        cspl.fit("current_status(time, status) ~ z1 + s(w1)", data, knots=3).save(scratch)
        sizes.append(scratch.stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    model, path = cspl.load(SAVED), tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="model.json"):
        model.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(cspl.DataError, match="folder"):
        model.save(tmp_path)


def test_reformatting_does_no_harm(scratch):
    text = json.dumps(json.loads(SAVED.read_text()), indent=2, sort_keys=True)
    scratch.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert numbers(cspl.load(scratch)) == numbers(cspl.load(SAVED))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: b"", "empty"),
        (lambda saved: b"age,status\n1,0\n", "not a model"),
        (lambda saved: b'{"a": 1}', "not a model"),
        (lambda saved: b'{"a":' + b"[" * 100_000, "not a model"),
        (lambda saved: saved[:-100], "cut short"),
        (lambda saved: saved.replace(b'"version":1', b'"version":3'), "newer cspl"),
        (lambda saved: saved.replace(b'"alpha":0.0', b'"alpha":1.0'), "edited"),
    ],
)
def test_other_files_are_refused(scratch, damage, message):
    scratch.write_bytes(damage(SAVED.read_bytes()))
    with pytest.raises(cspl.DataError, match=f"model.json.*{message}"):
        cspl.load(scratch)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda m: m["curves"][1]["breaks"].reverse(), r"curves\[1\].breaks"),
        (lambda m: m["curves"][0].update(degree=1), "breaks"),
        (lambda m: m["curves"].pop(), "curves"),
        (lambda m: m["linear"].reverse(), "columns of the formula"),
        (lambda m: m["coefficients"].__setitem__(0, 99), "monotone"),
        (lambda m: m["inverse"][0].__setitem__(1, 99), "symmetric"),
        (lambda m: m["information"][0].__setitem__(0, np.nan), "finite"),
        (lambda m: m["encoder"].update(formula="current_status(t, d) ~ print(x)"), "print"),
    ],
)
def test_a_right_checksum_does_not_excuse_wrong_values(scratch, damage, message):
    document = json.loads(SAVED.read_text())
    damage(document["model"])
    with pytest.raises(cspl.DataError, match=message):
        cspl.load(sealed(scratch, document))


@pytest.mark.parametrize("key", ["inverse", "covariance", "linear_covariance"])
@pytest.mark.parametrize("fault", ["negative", "slightly negative", "correlation of 2"])
def test_a_negative_variance_is_refused(scratch, key, fault):
    document = json.loads(SAVED.read_text())
    matrix = np.array(document["model"][key] or document["model"]["inverse"])
    if fault == "correlation of 2":
        matrix[-1, -2] = matrix[-2, -1] = 2 * np.sqrt(matrix[-1, -1] * matrix[-2, -2])
    else:
        matrix[-1, -1] *= -1 if fault == "negative" else -1e-3
    document["model"][key] = matrix.tolist()
    with pytest.raises(cspl.DataError, match=f"'{key}' must be a covariance"):
        cspl.load(sealed(scratch, document))


def test_rounding_in_the_sandwich_of_a_failed_fit_does_not_keep_it_from_loading(scratch):
    document = json.loads(SAVED.read_text())
    document["model"]["converged"] = False
    document["model"]["linear_covariance"][0][0] *= -1
    with pytest.warns(cspl.ConvergenceWarning):
        assert cspl.load(sealed(scratch, document)).params.equals(cspl.load(SAVED).params)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_model_is_compressed_if_its_name_says_so(tmp_path, suffix, module):
    model, path = cspl.load(SAVED), tmp_path / f"model.json.{suffix}"
    model.save(path)
    assert json.loads(module.decompress(path.read_bytes()))["format"] == "cspl model"
    assert numbers(cspl.load(path)) == numbers(model)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(cspl.DataError, match="cut short"):
        cspl.load(path)
    with pytest.warns(UserWarning, match="holds JSON"):
        model.save(tmp_path / "model.xlsx")


@settings(max_examples=100)
@given(st.integers(0, 4000), st.integers(0, 255))
def test_a_changed_byte_never_changes_the_answer(scratch, position, byte):
    content = bytearray(SAVED.read_bytes())
    content[position] = byte
    scratch.write_bytes(content)
    try:
        loaded = cspl.load(scratch)
    except cspl.DataError:
        return
    assert numbers(loaded) == numbers(cspl.load(SAVED))


ODD_VALUES = [None, True, 0, 1, -1, 3, 0.5, 1e-320, 1e300, -1e300, 10**400, np.inf, np.nan]
ODD_VALUES += ["", "inf", "nan", [], {}, [[]], [0, 1], ["x"]]


@settings(max_examples=150)
@given(st.sampled_from(list(KINDS)), st.integers(0, 2**32))
def test_any_changed_value_is_refused_or_gives_a_working_model(scratch, kind, seed):
    random = Random(seed)
    document = json.loads((FOLDER / f"v1_{kind}.json").read_text())
    parent, key = document, "model"
    while isinstance(child := parent[key], dict | list) and child and random.random() < 0.9:
        parent, key = (
            child,
            random.choice(list(child) if type(child) is dict else range(len(child))),
        )
    parent[key] = random.choice(ODD_VALUES)
    with warnings.catch_warnings(action="ignore"):
        try:
            model = cspl.load(sealed(scratch, document))
        except cspl.DataError:
            return
        assert "Convergence" in str(model.summary())
        json.dumps(model.summary().as_dict(), allow_nan=False)
        try:
            cdf = model.predict(NEW_ROWS, TIMES)["estimate"]
        except cspl.DataError:  # a level was renamed
            return
    assert not ((cdf < 0) | (cdf > 1)).any()
