"""One class a test that is valid under weak instruments. Results read the table below."""

from typing import Literal

from factoriv.weak_tests.anderson_rubin import AndersonRubin
from factoriv.weak_tests.base import WeakTest
from factoriv.weak_tests.conditional import KleibergenLM, LikelihoodRatio
from factoriv.weak_tests.cosines import CosineScore
from factoriv.weak_tests.jackknife import JackknifeAR, JackknifeLM
from factoriv.weak_tests.tf import TF
from factoriv.weak_tests.wild import WildBootstrap

# The keys are the words of test=.
TESTS: dict[str, type[WeakTest]] = {
    "ar": AndersonRubin,
    "clr": LikelihoodRatio,
    "lm": KleibergenLM,
    "tf": TF,
    "jackknife-ar": JackknifeAR,
    "jackknife-lm": JackknifeLM,
    "wild": WildBootstrap,
    "ewc": CosineScore,
}

# The same words for type checkers, which cannot read a table.
TestName = Literal["auto", "ar", "clr", "lm", "tf", "jackknife-ar", "jackknife-lm", "wild", "ewc"]
