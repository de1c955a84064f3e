"""Rules for options, declared once on a method's fields and checked wherever they are given."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from factoriv.errors import FactorIVError, suggest


class OptionError(FactorIVError):
    """A bad option. `name` lets the parser point at it."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclasses.dataclass(frozen=True)
class Rule:
    """What an option accepts."""

    words: tuple[str | None, ...] = ()
    at_least: int | None = None  # whole numbers from here up
    positive: bool = False  # any number above zero
    flag: bool = False
    label: bool = False  # a value of the time column
    terms: bool = False  # a list of terms
    needs: tuple[str, tuple[object, ...]] | None = None  # matters only if that option is one of

    def check(self, name: str, value: Any) -> Any:
        word = value.lower() if isinstance(value, str) else value
        if (word is None or isinstance(word, str)) and word in self.words:
            return word
        is_flag = isinstance(value, bool)
        if self.terms or (self.flag and is_flag) or (self.label and not is_flag):
            return value
        if isinstance(value, Real) and not is_flag:
            if self.positive and 0 < float(value) < math.inf:
                return float(value)
            whole = isinstance(value, Integral)
            if whole and self.at_least is not None and int(float(value)) >= self.at_least:
                return value.__index__()  # type: ignore[attr-defined]
        hint = suggest(value, filter(None, self.words)) if isinstance(value, str) else ""
        raise OptionError(f"{name} must be {self._describe()}; got {value!r}.{hint}", name)

    def _describe(self) -> str:
        kinds = [str(word) for word in self.words]
        kinds += [f"a whole number of at least {self.at_least}"] * (self.at_least is not None)
        kinds += ["a positive number"] * self.positive + ["True", "False"] * self.flag
        kinds += ["a time"] * self.label
        return " or ".join(kinds)


def option(default: Any, **rule: Any) -> Any:
    """Declare a dataclass field with the `Rule` for its values."""
    return dataclasses.field(default=default, metadata={"rule": Rule(**rule)})


def rules_of(options: type) -> dict[str, Rule]:
    return {field.name: field.metadata["rule"] for field in dataclasses.fields(options)}


def check_options(call: str, options: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check `given` against the fields of `options`; one that would do nothing is an error."""
    rules = rules_of(options)
    for name in given:
        if name not in rules:
            known = f"Its options are {', '.join(rules)}." if rules else "It takes none."
            message = f"{call}() has no option '{name}'.{suggest(name, rules)} {known}"
            raise OptionError(message, name)
    checked = {name: rules[name].check(name, value) for name, value in given.items()}
    chosen = options(**checked)
    for name in checked:
        needs = rules[name].needs
        if needs and getattr(chosen, needs[0]) not in needs[1]:
            message = f"{name} has no effect with {needs[0]}={getattr(chosen, needs[0])}."
            raise OptionError(f"{message} Remove one of them.", name)
    return checked


def whole_number(name: str, value: Any, at_least: int) -> int:
    return Rule(at_least=at_least).check(name, value)


def significance(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    return float(alpha)
