"""Proxy estimation of non-separable panels: the options, and the lead-and-lag designs."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from factoriv.design.timeline import Timeline
from factoriv.errors import DataError, count
from factoriv.formula.spec import Call, Node, Shift, Spec, added
from factoriv.methods.base import Method
from factoriv.numerics.arrays import Mask
from factoriv.options import OptionError, option

DESIGNS = ("exchangeable", "predetermined", "finite", "markov")


@dataclass(frozen=True)
class Proxy(Method):
    """Deaner's three-stage estimator of the average structural function of ``y = h(X, eta) + e``.

    With a sieve g, ``b`` minimises ``|E[y | Z] - E[g(X, V) | Z] b|^2 + penalty(b)``, and the
    structural function at x is the mean of ``g(x, V_i) b``. It builds no linear instrument, so
    `factoriv.estimation.three_stage` does the work.

    References
    ----------
    Deaner, B. (2018). Nonparametric estimation and identification in non-separable models using
    panel data, sections 3 and 4.
    """

    title: ClassVar[str] = "Non-separable model with proxies (Deaner)"
    short_title: ClassVar[str] = "Proxy"
    estimators: ClassVar[tuple[str, ...]] = ("sieve",)
    joint: ClassVar[bool] = False

    instruments: Node | None = option(None, terms=True)
    design: str | None = option(None, words=(*DESIGNS, None))
    order: int = option(1, at_least=1, needs=("design", ("finite", "markov")))
    depth: int | str = option("auto", words=("auto",), at_least=1, needs=("design", DESIGNS))
    period: Any = option(None, words=(None,), label=True)
    degree: int | str = option("auto", words=("auto",), at_least=1)
    basis: str = option("polynomial", words=("polynomial", "spline"))
    penalty: str | None = option("ridge", words=("ridge", "lasso", None))
    shrink: str = option(
        "nonlinear", words=("nonlinear", "all"), needs=("penalty", ("ridge", "lasso"))
    )
    folds: int | None = option(None, words=(None,), at_least=2)
    reps: int = option(199, at_least=0)
    seed: int = option(0, at_least=0)

    def check_call(self, name: str, has_terms: bool) -> None:
        given = (has_terms, self.instruments is not None, self.design is not None)
        if given not in ((True, True, False), (False, False, True)):
            raise OptionError(
                "Write either proxy(V, instruments=Z), or proxy(design=...) with one of "
                f"{', '.join(DESIGNS)}, which builds V and Z from leads and lags."
            )
        if self.reps == 1:
            raise OptionError("reps must be 0, for no errors, or at least 2.", "reps")

    def rows(self, timeline: Timeline) -> Mask | None:
        if self.period is None:
            return None
        if timeline.require().entity is None:
            raise DataError("period= needs a panel: pass entity and time.")
        return timeline.period == timeline.find(self.period)

    def arrange(self, spec: Spec, timeline: Timeline) -> Spec:
        if spec.absorbed.items:
            message = "proxy() cannot absorb effects: the proxies stand in for them."
            raise spec.error(message, spec.absorbed.span)
        if not spec.intercept:
            raise spec.error("proxy() always has a constant.", spec.endogenous.span)
        for node in spec.nodes():
            if isinstance(node, Call):
                raise spec.error("proxy() takes observed terms, not factors.", node.span)
        if self.design is None:
            return spec
        proxies, instruments, controls = self._offsets(timeline)

        def at(offsets: list[int]) -> Node:
            kinds = [("lead" if offset > 0 else "lag", (abs(offset),)) for offset in offsets]
            span = spec.endogenous.span
            return added(*(Shift(kind, spec.endogenous, by, span=span) for kind, by in kinds))

        return replace(
            spec,
            controls=added(spec.controls, at(controls)),
            instruments=at(proxies),
            options=(*spec.options, ("instruments", at(instruments))),
        )

    def _offsets(self, timeline: Timeline) -> tuple[list[int], list[int], list[int]]:
        """The periods, counted from t, of the proxies, the instruments and the extra controls."""
        if timeline.require().entity is None:
            raise DataError(f"proxy(design={self.design}) needs a panel: pass entity and time.")
        periods = int(timeline.period.max()) + 1
        skip = self.order if self.design in ("finite", "markov") else 0
        now = None if self.period is None else timeline.find(self.period)
        any_side = self.design == "exchangeable" and now is not None
        room = (periods - 1 - skip) // 2
        if now is not None and not any_side:
            room = min(now, periods - 1 - now - skip)
        depth = int(self.depth) if self.depth != "auto" else 1 if now is None else max(room, 1)
        if depth > room:
            place = f" and period {self.period} is number {now + 1}" if now is not None else ""
            raise DataError(
                f"design={self.design} needs {2 * depth + skip + 1} periods: {depth} before the "
                f"outcome's and {depth + skip} after it. The panel has "
                f"{count(periods, 'period')}{place}."
            )
        if any_side:
            others = (np.delete(np.arange(periods), now or 0) - (now or 0)).tolist()
            return others[depth : 2 * depth], [*others[:depth], 0], []
        earlier = now if now is not None and self.depth == "auto" else depth
        between = list(range(1, skip + 1)) if self.design == "markov" else []
        return list(range(skip + 1, skip + depth + 1)), list(range(-earlier, 1)), between
