"""Users' names for variables, carried to the terms, effects and clusters that are built on them."""

import re
from collections.abc import Iterable, Mapping

from factoriv.errors import FactorIVError, suggest
from factoriv.report.text import Phrase, as_text, joined

_LEVEL = re.compile(r"(?P<variable>.+?)\[(?:T\.)?(?P<level>.*)\]", re.DOTALL)
_SHIFT = re.compile(r"(?P<kind>lag|lead)\((?P<variable>.+?)(?:, (?P<periods>\d+))?\)", re.DOTALL)
_CATEGORY = re.compile(r"C\((?P<column>[^,()]+)[,)].*", re.DOTALL)


class Labels:
    """Looks up a whole name first, and then its parts."""

    def __init__(self, given: Mapping[str, str] | None, names: Iterable[str]) -> None:
        if not isinstance(given, Mapping | None):
            raise FactorIVError('labels must be a mapping, such as {"educ": "Schooling"}.')
        self._given = {name: as_text(text) for name, text in (given or {}).items()}
        known = {piece for name in names for piece in _pieces(name)} if given else set()
        for name in self._given:
            if name not in known:
                hint = suggest(name, sorted(known))
                raise FactorIVError(f"labels names '{name}', which no model has.{hint}")

    def __call__(self, name: str) -> str:
        """The label of a term, an outcome or a cluster: ``a:b`` becomes ``A × B``."""
        if name in self._given:
            return self._given[name]
        if self._given.keys().isdisjoint(_pieces(name)):
            return name
        return joined(" × ", [self._factor(factor) for factor in _factors(name)])

    def effect(self, name: str) -> str:
        """The label of an absorbed effect, or of slopes such as ``state[year]``."""
        slope = _LEVEL.fullmatch(name)
        if slope and name not in self._given:
            return Phrase(self(slope["variable"]), " slopes on ", self(slope["level"]))
        return Phrase(self(name), " slopes" if slope else " effects")

    def _factor(self, factor: str) -> str:
        """``C(g)[T.2]`` becomes ``G = 2``, and ``lag(x)`` becomes ``X (t−1)``."""
        if factor in self._given:
            return self._given[factor]
        shift = _SHIFT.fullmatch(factor)
        if shift and shift["variable"] in self._given:
            sign = "−" if shift["kind"] == "lag" else "+"
            return Phrase(self._given[shift["variable"]], f" (t{sign}{shift['periods'] or 1})")
        level = _LEVEL.fullmatch(factor)
        for name in _spellings(level["variable"] if level else factor):
            if name in self._given and level:
                return Phrase(self._given[name], " = ", level["level"])
            if name in self._given:
                return self._given[name]
        return factor


def _factors(name: str) -> list[str]:
    """The parts of an interaction. A colon within brackets parts nothing."""
    factors = [""]
    depth = 0
    for letter in name:
        depth += (letter in "([") - (letter in ")]")
        if letter == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += letter
    return factors


def _spellings(variable: str) -> list[str]:
    category = _CATEGORY.fullmatch(variable)
    return [variable, category["column"]] if category else [variable]


def _pieces(name: str) -> list[str]:
    """All that a label may be given for."""
    pieces = [name]
    for factor in _factors(name):
        level = _LEVEL.fullmatch(factor)
        if shift := _SHIFT.fullmatch(factor):
            pieces.append(shift["variable"])
        pieces += [factor, *_spellings(level["variable"] if level else factor)]
    return pieces


def effect_variables(name: str) -> list[str]:
    """An absorbed effect's name, and for slopes the two that it is made of."""
    slope = _LEVEL.fullmatch(name)
    return [name, slope["variable"], slope["level"]] if slope else [name]
