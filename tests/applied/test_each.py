import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import factoriv as fiv
from tests.support import assert_same_fit, quietly

KEYS = {"entity": "firm", "time": "year"}


def test_outcomes_and_groups_are_the_single_fits(sample):
    found = fiv.each("y + log(wt) ~ lag(w) + [x ~ Z]", sample, by="g", estimator="liml", **KEYS)
    assert list(found) == [(outcome, g) for outcome in ("y", "log(wt)") for g in "abcd"]
    for (outcome, g), res in found.items():
        model = fiv.iv(f"{outcome} ~ lag(w) + [x ~ Z]", sample, subset=sample["g"] == g, **KEYS)
        assert_same_fit(model.fit("liml"), res)
    assert found.to_frame().loc[("y", "b"), "estimate"] == found["y", "b"].params["x"]
    assert "y, b" in str(found) and "y, b" in fiv.table(found).as_text()
    assert len(found.plot().get_yticks()) == 8

    by_two = fiv.each("y ~ x", sample, by=["g", "wt"], subset="g < 'c' and wt < 3")
    assert list(by_two) == [(g, wt) for g in "ab" for wt in (1, 2)]
    dotted = fiv.each("y + v ~ .", sample[["y", "v", "x", "wt"]], by="wt")
    assert list(dotted["v", 1].params.index) == ["Intercept", "x"]
    plt.close("all")


@pytest.mark.parametrize("cumulative", [False, True])
def test_local_projections_are_the_regressions_by_hand(cumulative):
    macro = fiv.datasets.load("fred_md").loc["1970":"2007"].dropna(axis=1)
    last = 8
    right = " ~ lag(UNRATE) + [FEDFUNDS ~ factors(lag(. - UNRATE), r=4)]"
    found = fiv.each(f"lead(INDPRO, 0:last){right}", macro, cumulative=cumulative, cov_type="HAC")
    assert list(found)[1] == ("sum(lead(INDPRO, 0:1))" if cumulative else "lead(INDPRO, 1)")
    for h, res in enumerate(found.values()):
        ahead = macro["INDPRO"].rolling(h + 1 if cumulative else 1).sum().shift(-h)
        lags = {"maxlags": max(5, h + 1)}
        model = fiv.iv(f"INDPRO{right}", macro.assign(INDPRO=ahead))
        assert_same_fit(model.fit(cov_type="HAC", cov_kwds=lags), res)

    frame = found.to_frame(alpha=0.1)
    ax = found.plot(alpha=0.1)
    np.testing.assert_allclose(ax.lines[0].get_data(), [range(last + 1), frame["estimate"]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == frame["upper"].max()
    plt.close("all")


def test_a_lead_takes_the_users_variable(sample):
    h = np.int64(2)
    expected = fiv.iv("lead(y, 2) ~ lag(x, 1:2) + I(lead(w, 3) - w)", sample, **KEYS).fit()
    res = fiv.iv("lead(y, h) ~ lag(x, 1:h) + I(lead(w, h + 1) - w)", sample, **KEYS).fit()
    np.testing.assert_allclose(res.params, expected.params)
    assert res.model.endog_names == f"lead(y, {h})"
    h = 0.5
    pd.testing.assert_series_equal(res.predict(sample), expected.predict(sample))
    with pytest.raises(fiv.FormulaError, match="variable that holds one"):
        fiv.iv("lead(y, h) ~ x", sample)


def test_a_group_that_cannot_be_fitted_is_named_and_skipped(sample):
    sample.loc[:2, "g"] = "tiny"
    sample.loc[3, "g"] = None
    with pytest.warns(fiv.FactorIVWarning, match="Not fitted: tiny"):
        found = fiv.each("y ~ w + [x ~ Z]", sample, by="g")
    assert "3 rows" in found.skipped["tiny"] and "tiny" not in found
    assert "Not fitted, tiny" in str(found) and "missing in 1 row" in str(found)
    with pytest.raises(fiv.FactorIVError, match="no column or block 'nothing'"):
        fiv.each("y + v ~ nothing", sample)
    with pytest.raises(fiv.FactorIVError, match="needs leads"):
        fiv.each("y + v ~ x", sample, cumulative=True)


def test_overlapping_errors_and_lags_across_groups_warn(sample):
    with pytest.warns(fiv.FactorIVWarning, match="overlap in time"):
        fiv.each("lead(y, 0:1) ~ x", sample, **KEYS)
    with pytest.warns(fiv.FactorIVWarning, match="order h/T.*T is 11"):
        fiv.each("lead(y, 0:1) ~ x | firm", sample, cluster="firm", **KEYS)
    with pytest.warns(fiv.FactorIVWarning, match="across the groups of g"):
        fiv.each("y ~ lag(x)", sample, by="g")


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_same_fits(sample, backend):
    def double(values):
        return 2 * values

    formula = "lead(y, 0:2) ~ double(w) + [x ~ factors(Z)]"
    with quietly():
        serial = fiv.each(formula, sample, cluster="firm", **KEYS)
        with joblib.parallel_config(backend=backend):
            parallel = fiv.each(formula, sample, cluster="firm", n_jobs=2, **KEYS)
    pd.testing.assert_frame_equal(parallel.to_frame(), serial.to_frame())
    assert parallel["y"].j_test().pvalue == pytest.approx(serial["y"].j_test().pvalue)
