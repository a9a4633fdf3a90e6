"""The fused pass against full design matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.dense import Dense
from support.dense_links import LINKS
from support.dense_rows import alpha_of, problem_of

pytestmark = pytest.mark.usefixtures("instruction_set")

KINDS = ("status", "grouped", "misclassified", "interval", "exact", "mixed")
LAYOUTS = {  # dense columns, each factor's indicators, smooths, strata
    "time alone": (0, (), 0, 1),
    "one dense": (1, (), 0, 1),
    "factors": (0, (1, 4, 9), 0, 1),
    "smooths": (0, (), 3, 1),
    "everything": (5, (5,), 2, 3),
    "wide": (33, (2, 2), 5, 1),
}


def sample(kind, size, layout):
    rng = np.random.default_rng(size)
    n_dense, factors, n_smooth, n_strata = LAYOUTS[layout]
    time, width = rng.uniform(0.2, 3, size), rng.uniform(0.05, 1, size)
    data = {"time": time, "status": np.arange(size) % 2.0}
    if kind == "grouped":
        trials = rng.integers(2, 9, size) * 1.0
        data |= {"trials": trials, "status": rng.binomial(trials.astype(int), 0.4) * 1.0}
    elif kind == "misclassified":
        data |= {"se": rng.uniform(0.7, 1, size), "sp": rng.uniform(0.7, 1, size)}
    elif kind != "status":
        data = {"left": time, "right": time + width * (kind != "exact")}
    if kind == "mixed":
        form = np.arange(size) % 4
        data["left"] = np.where(form == 0, 0, time)
        data["right"] = np.choose(form, [time, np.inf, time, time + width])
        data["entry"] = time * rng.uniform(0.1, 0.9, size) * rng.integers(0, 2, size)
    if kind in ("grouped", "mixed"):
        data["weight"] = rng.uniform(0.5, 3, size)
    for factor, indicators in zip("abc", factors, strict=False):
        codes = rng.integers(0, indicators + 1, size)
        data |= {f"zcode{factor}{k}": (codes == k + 1) * 1.0 for k in range(indicators)}
    data |= {f"z{k}": z for k, z in enumerate(rng.normal(size=(size, n_dense)).T)}
    data |= {f"w{k}": rng.normal(size=size) for k in range(n_smooth)}
    return data | ({"stratum": np.arange(size) % n_strata} if n_strata > 1 else {})


def prepare(kind, size, layout, link="ph"):
    """A block, its dense twin on the same centred columns, and coefficients with eta rising."""
    data = sample(kind, size, layout)
    problem = problem_of(data, knots=3)
    basis, (block,) = problem.design.basis, problem.blocks.parts
    for name, centre in zip(basis.terms[-1].names, basis.terms[-1].centres, strict=False):
        data[name] = data[name] - centre
    raw = np.random.default_rng(0).normal(0, 0.15, basis.size)
    for where in basis.baseline.slices:
        raw[where] = np.cumsum(0.1 + np.abs(raw[where])) - 1
    return block, Dense(data, link, like=basis), raw


def check_sums(kind, size, layout, link):
    block, dense, raw = prepare(kind, size, layout, link)
    for observed in [False] if kind == "misclassified" else [False, True]:
        loglik, matrix = block.constant, 0
        for segment in block.segments:
            sign = -1 if segment.is_subtracted else 1
            own, sums = segment.kernel.sums(raw, alpha_of(link), observed)
            loglik, matrix = loglik + sign * own, matrix + sign * sums
        expected, score, information = dense.raw_sums(raw, observed)
        assert_allclose(loglik, expected, rtol=1e-11)
        assert_allclose(matrix[-1], score, atol=1e-11 * np.abs(score).max())
        assert_allclose(matrix[:-1], information, atol=1e-10 * np.abs(information).max())


@pytest.mark.parametrize("kind", KINDS)
def test_sums_under_every_link(kind):
    for link in LINKS:
        check_sums(kind, 150, "everything", link)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sums_in_every_layout(layout):
    for kind in KINDS:
        check_sums(kind, 100, layout, "ph")


@pytest.mark.parametrize("size", [2, 3, 4, 63, 64, 65, 127, 128, 129])
def test_sums_around_whole_tiles(size):
    for kind in ("status", "misclassified", "interval", "exact"):
        check_sums(kind, size, "time alone" if size < 9 else "everything", "po")


@pytest.mark.parametrize("kind", ["grouped", "interval", "exact"])
def test_row_values_and_group_sums_rebuild_the_score(kind):
    block, dense, raw = prepare(kind, 130, "everything")
    kernel, groups = block.segments[0].kernel, np.arange(130) % 5 - 1
    a, b, score_a, score_b, _ = kernel.row_values(raw, 0.0, True)
    assert_allclose(a, dense.design(dense.data.get("time", dense.data.get("left"))) @ raw)
    if kind == "interval":
        assert_allclose(b, dense.design(dense.data["right"]) @ raw)
    totals = np.zeros((3, raw.size + 3))
    kernel.add_by_group(score_a, score_b, groups, totals)  # groups -1 and 3 are skipped
    assert not totals[:, raw.size :].any()
    weight, trials = dense.weight, dense.totals
    for group, found in enumerate(totals):
        dense.weight, dense.totals = weight * (groups == group), trials * (groups == group)
        assert_allclose(found[: raw.size], dense.raw_sums(raw)[1], atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pass_for_the_score_alone(kind):
    block, _, raw = prepare(kind, 130, "everything")
    full, alone = (block.sums(raw, 0.0, True, wanted) for wanted in (True, False))
    assert alone.loglik == full.loglik and not alone.information.any()
    assert_allclose(alone.score, full.score, rtol=1e-13)


@pytest.mark.parametrize("kind", ["grouped", "interval", "exact"])
def test_a_scaled_smooth_multiplies_its_columns(kind):
    block, dense, raw = prepare(kind, 130, "everything")
    (segment,), scale = block.segments, np.random.default_rng(1).normal(size=130)
    terms, columns = list(segment.basis.terms), list(segment.covariates.columns)
    k = terms.index(segment.basis.terms.curved[1])
    terms[k], columns[k] = terms[k].replaced(part="scaled"), (*columns[k], scale)
    covariates = replace(segment.covariates, columns=tuple(columns))
    kernel = replace(segment, covariates=covariates, basis=type(segment.basis)(terms)).kernel
    design = dense.design

    def scaled_design(time, rows=slice(None), derivative=0):
        matrix = design(time, rows, derivative)
        matrix[:, terms[k].where] *= scale[rows, None]
        return matrix

    dense.design = scaled_design
    (_, score, information), (_, sums) = dense.raw_sums(raw, True), kernel.sums(raw, 0.0, True)
    assert_allclose(sums, np.vstack([information, score]), atol=1e-10 * np.abs(information).max())


def test_a_pass_leaves_nothing_behind_for_the_next():
    block, _, raw = prepare("interval", 70, "everything")
    kernel = block.segments[0].kernel
    before = kernel.sums(raw, 1.0, True)
    for wild in (np.nan, np.inf, -np.inf, 1e308):
        for link in LINKS:
            kernel.sums(np.full(raw.size, wild), alpha_of(link), True)
    after = kernel.sums(raw, 1.0, True)
    assert before[0] == after[0]
    assert_array_equal(before[1], after[1])


@pytest.mark.parametrize("kind", ["status", "misclassified", "interval", "exact"])
def test_wild_positions_and_codes_spoil_only_their_own_rows(kind):
    block, _, raw = prepare(kind, 70, "everything")
    (segment,) = block.segments

    def spoiled(columns, values):
        return tuple(np.r_[np.array(values, c.dtype), c[len(values) :]] for c in columns)

    floats = [np.nan, np.inf, -np.inf, 1e300, -1.0, 3e9]
    codes = [-1, 6, 9, 2**31 - 1, -(2**31), 1000]
    eta, *others = segment.covariates.columns
    columns = (
        eta,
        *(spoiled(own, codes if own[0].dtype == np.int32 else floats) for own in others),
    )
    covariates = replace(segment.covariates, columns=columns)
    kernel = replace(segment, times=spoiled(segment.times, floats), covariates=covariates).kernel
    assert kernel.sums(raw, 0.0, True)[1].shape == (raw.size + 1, raw.size)
    values, clean = kernel.row_values(raw, 0.0, True), segment.kernel.row_values(raw, 0.0, True)
    assert_array_equal(values[:, 6:], clean[:, 6:])
    totals = np.zeros((3, raw.size + 3))
    kernel.add_by_group(values[2], values[3], np.zeros(70, np.intp), totals[1:2])
    assert not totals[::2].any()


def test_mismatched_columns_are_refused():
    block, _, _ = prepare("misclassified", 70, "everything")
    (segment,) = block.segments
    changes = [{name: np.ones(69)} for name in ("events", "totals", "sensitivity", "specificity")]
    changes += [{"sensitivity": None}, {"times": (np.empty(0),)}, {"times": segment.times * 2}]
    changes += [{"times": (np.zeros(140)[::2],)}]
    columns = segment.covariates.columns
    for k, own in enumerate(columns[1:], 1):
        other_type = own[0].astype(float if own[0].dtype == np.int32 else np.int32)
        for wrong in ((), (own[0][1:], *own[1:]), (other_type, *own[1:])):
            spoiled = (*columns[:k], wrong, *columns[k + 1 :])
            changes.append({"covariates": replace(segment.covariates, columns=spoiled)})
    for kind in (2, 7):
        misnumbered = type("Misnumbered", (type(segment),), {"kind": kind})
        with pytest.raises(ValueError):
            segment.basis.kernel(misnumbered(segment.times, segment.covariates, *segment.outcomes))
    for change in changes:
        with pytest.raises(ValueError):
            replace(segment, **change).kernel  # noqa: B018


def test_mismatched_arguments_are_refused():
    block, _, raw = prepare("interval", 70, "everything")
    kernel, ones, groups = block.segments[0].kernel, np.ones(70), np.zeros(70, np.intp)
    out = np.zeros((1, raw.size + 3))
    for method, *arguments in [
        (kernel.sums, raw[1:], 0.0, True),
        (kernel.row_values, np.r_[raw, 0], 0.0, True),
        (kernel.add_by_group, ones[1:], ones, groups, out),
        (kernel.add_by_group, ones, None, groups, out),
        (kernel.add_by_group, ones, ones, groups[1:], out),
        (kernel.add_by_group, ones, ones, groups, np.zeros((1, raw.size))),
    ]:
        with pytest.raises(ValueError):
            method(*arguments)
