"""What summaries, tables and plots may know of results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from factoriv.errors import FactorIVError, suggest
from factoriv.inference.hypothesis import HypothesisTest
from factoriv.methods.base import Detail
from factoriv.notes import Note
from factoriv.numerics.arrays import Floats
from factoriv.pipeline.record import SINGLE, Record

NOT_APPLICABLE = HypothesisTest("", "", reason="it does not apply")


@dataclass(frozen=True)
class Coefficient:
    """One term's estimate and inference."""

    estimate: float
    error: float
    t_ratio: float
    pvalue: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Headline:
    """The tests that a table shows under the coefficients, and what they imply."""

    strength: HypothesisTest = NOT_APPLICABLE
    j: HypothesisTest = NOT_APPLICABLE
    remarks: list[Note] = field(default_factory=list)


class View:
    """One fit, for display. `headline` is a function, since its tests cost a pass over the data."""

    def __init__(self, record: Record, headline: Callable[[], Headline]) -> None:
        self._record = record
        self.headline = headline
        self.title: str = record.short_title
        self.outcome: str = record.outcome
        self.names: tuple[str, ...] = record.names
        self.endogenous: tuple[str, ...] = record.endogenous
        self.absorbed: tuple[str, ...] = record.absorbed
        self.is_system: bool = SINGLE not in record.formulas
        self.nobs: int = record.nobs
        self.covariance: str = record.cov_label
        self.t_tails: bool = record.small
        self.rsquared: Mapping[str, float] = record.rsquared
        self.tuning: Mapping[str, Any] = record.tuning
        self.facts: Mapping[str, str] = record.facts
        self.notes: list[Note] = record.notes
        self.draws: Floats | None = record.draws.values if record.draws else None

    @property
    def details(self) -> Mapping[str, Detail]:
        """The tables behind the method's choices."""
        return self._record.tables()

    def coefficients(self, alpha: float = 0.05) -> dict[str, Coefficient]:
        """Each term's figures, with an interval of level ``1 - alpha``."""
        record = self._record
        lower, upper = record.bounds(alpha).T
        columns = (record.params, record.errors, record.t_ratios, record.pvalues(), lower, upper)
        rows = (Coefficient(*row) for row in zip(*columns, strict=True))
        return dict(zip(self.names, rows, strict=True))

    def term(self, name: str | None) -> str:
        """Check a term's name. By default, the first endogenous term, or else the first slope."""
        if name is None:
            slopes = [other for other in self.names if other != "Intercept"]
            return (self.endogenous or slopes or self.names)[0]
        if name not in self.names:
            raise FactorIVError(f"There is no coefficient '{name}'.{suggest(name, self.names)}")
        return name


def level(alpha: float) -> str:
    """An interval's level in words, such as 95%."""
    return f"{100 * (1 - alpha):g}%"
