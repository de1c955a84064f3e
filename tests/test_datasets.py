import numpy as np
import pandas as pd
import pytest

import factoriv as fiv


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("blp", (2217, 68)),
        ("fred_md", (811, 117)),
        ("taylor", (576, 120)),
        ("card", (3010, 34)),
        ("wagepan", (4360, 44)),
    ],
)
def test_each_set_loads_with_its_credit(name, shape):
    assert fiv.datasets.load(name).shape == shape
    assert all(word in fiv.datasets.describe(name) for word in ("Source:", "licence"))


def test_fred_md_in_levels_and_stationary():
    levels, stationary = fiv.datasets.load("fred_md", transform=False), fiv.datasets.load("fred_md")
    pd.testing.assert_series_equal(stationary["INDPRO"], np.log(levels["INDPRO"]).diff())
    pd.testing.assert_series_equal(stationary["UNRATE"], levels["UNRATE"].diff())


def test_blp_equals_the_published_data(reference, blp):
    for file, pattern in (("blp_Z", "^Z"), ("blp_augZ", "^A")):
        np.testing.assert_allclose(
            blp.filter(regex=pattern), pd.read_csv(reference / f"hdm/{file}.csv"), atol=1e-8
        )
    published, centred = pd.read_csv(reference / "hdm/blp.csv"), blp - blp.mean()
    np.testing.assert_allclose(centred[["y", "price"]], published[["y", "price"]], atol=1e-6)
