from functools import partial

import numpy as np
import pytest

import factoriv as fiv
from factoriv import simulate

DESIGNS = [getattr(simulate, name) for name in simulate.__all__ if name != "monte_carlo"]


@pytest.mark.parametrize("design", DESIGNS)
def test_designs_are_seeded(design):
    data, truth = design(seed=3)
    assert data.equals(design(seed=3).data)
    assert not data.equals(design(seed=4).data)
    assert {"y", "x"} <= set(data) >= set(truth) - {"asf"}


def test_design_4_has_series_with_factors_with_the_error_and_with_neither():
    data, _ = simulate.jat(4, T=2000, N=16)
    z = data.filter(like="Z")
    with_error = z.corrwith(data["y"] - 2 * data["x"]).abs() > 0.3
    assert list(z.columns[with_error]) == ["Z9", "Z10"]
    assert list(z.corrwith(z["Z1"]) > 0.5) == 8 * [True] + 8 * [False]


def test_experiment_2b_has_ten_invalid_series():
    data, _ = simulate.antoine_sun("2b", T=5000, alpha=1)
    with_error = data.filter(like="Z").corrwith(data["y"] - data["x"]) > 0.1
    assert list(with_error) == 10 * [True] + 40 * [False]


def test_experiment_3_is_a_phillips_curve():
    data, truth = simulate.antoine_sun("3", T=238)
    res = fiv.iv("y ~ [x1 + x2 ~ smd(factors(Z, r=2))]", data).fit()
    for term, value in truth.items():
        assert abs(res.params[term] - value) < 3 * res.bse[term]
    with pytest.raises(fiv.FactorIVError, match="at most"):
        simulate.antoine_sun("3", T=500)


@pytest.mark.parametrize(
    ("design", "published"),
    [
        (partial(simulate.lee_shin, "decreasing", n=50_000), 0.813),
        (partial(simulate.lee_shin, "flat", n=50_000), 0.420),
    ],
)
def test_ols_has_the_papers_bias(design, published):
    data, truth = design()
    assert fiv.iv("y ~ x", data).fit().params["x"] - truth["x"] == pytest.approx(
        published, abs=0.015
    )


def test_monte_carlo_equals_a_loop_and_counts_failures():
    design = partial(simulate.lee_shin, K=3, r2=0.2)
    formulas = {
        "2SLS": "y ~ [x ~ Z]",
        "lasso": lambda data: fiv.iv("y ~ [x ~ lasso(Z)]", data.iloc[:40]).fit(),
    }
    found = simulate.monte_carlo(design, formulas, 40, seed=1, small=True)
    seeds = np.random.SeedSequence(1).spawn(40)
    fits = [
        fiv.iv("y ~ [x ~ Z]", design(seed=np.random.default_rng(s)).data).fit(small=True)
        for s in seeds
    ]
    errors = np.array([fit.params["x"] - 0.1 for fit in fits])
    covered = np.mean([fit.t_test("x = 0.1").pvalue > 0.05 for fit in fits])
    expected = {
        "bias": errors.mean(),
        "bias_se": errors.std() / np.sqrt(40),
        "rmse": np.sqrt(np.mean(errors**2)),
        "median_error": np.median(errors),
        "coverage": covered,
        "coverage_se": np.sqrt(covered * (1 - covered) / 40),
        "j_size": np.mean([fit.j_test().pvalue < 0.05 for fit in fits]),
        "failed": 0,
    }
    assert found.loc["2SLS", list(expected)].to_dict() == pytest.approx(expected)
    assert 0 < found.loc["lasso", "failed"] < 40
    assert found.equals(simulate.monte_carlo(design, formulas, 40, seed=1, n_jobs=2, small=True))
