"""A test that can say why it does not apply."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name, null : str
        The test, and its null hypothesis in words.
    statistic, df, pvalue : float
        NaN when the test does not apply.
    distribution : str
        What the p-value comes from.
    reason : str
        Why the test does not apply; empty when it does.
    note : str
        What a reader should know, such as the instruments it was computed on.
    """

    name: str
    null: str
    statistic: float = math.nan
    df: float = math.nan
    pvalue: float = math.nan
    distribution: str = ""
    reason: str = ""
    note: str = ""

    def __repr__(self) -> str:
        if self.reason:
            return f"{self.name}: not available, because {self.reason}."
        tail = "" if math.isnan(self.pvalue) else f", p = {self.pvalue:.4g} ({self.distribution})"
        note = f"\nNote: {self.note}." if self.note else ""
        return f"{self.name} = {self.statistic:.4f}{tail}\nH0: {self.null}.{note}"


def chi_squared(name: str, null: str, statistic: float, df: int, note: str = "") -> HypothesisTest:
    from scipy.special import chdtrc

    pvalue = float(chdtrc(df, max(statistic, 0.0)))
    return HypothesisTest(name, null, float(statistic), df, pvalue, f"chi2({df})", note=note)
