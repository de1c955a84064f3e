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
