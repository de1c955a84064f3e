import os
from pathlib import Path

import pytest

import factoriv as fiv
from tests.support import mixed_sample

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores


@pytest.fixture(scope="session")
def reference():
    """The folder of other tools' inputs and outputs, which is not part of the project."""
    folder = os.environ.get("FACTORIV_REFERENCE_DATA")
    if not folder:
        pytest.skip("FACTORIV_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture
def sample():
    return mixed_sample()


@pytest.fixture(scope="session")
def card():
    return fiv.datasets.load("card")


@pytest.fixture(scope="session")
def blp():
    return fiv.datasets.load("blp")


@pytest.fixture(scope="session")
def wagepan():
    return fiv.datasets.load("wagepan")
