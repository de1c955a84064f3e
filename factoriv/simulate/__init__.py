"""The papers' simulation designs, and Monte Carlo studies on them.

Each design takes a `seed` and returns ``(data, truth)``. The outcome is ``y``, the endogenous term
``x``, and the instruments ``Z1``, ``Z2``, ...; `truth` maps coefficients to their values.
"""

from factoriv.simulate.designs import (
    antoine_sun,
    bai_ng,
    bai_ng_panel,
    deaner,
    jat,
    lee_shin,
    random_slopes,
)
from factoriv.simulate.study import monte_carlo

__all__ = [
    "antoine_sun",
    "bai_ng",
    "bai_ng_panel",
    "deaner",
    "jat",
    "lee_shin",
    "monte_carlo",
    "random_slopes",
]
