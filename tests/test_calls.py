import inspect
import pydoc

import pytest

import factoriv as fiv
from factoriv.methods import CALLS
from factoriv.options import rules_of


@pytest.mark.parametrize("name", CALLS)
def test_help_describes_each_call_and_option(name):
    call = getattr(fiv.calls, name)
    lines = inspect.getdoc(call).splitlines()
    for option in rules_of(CALLS[name]):
        (at,) = [at for at, line in enumerate(lines) if line.startswith(f"{option} : ")]
        assert lines[at + 1].strip().endswith(".")
        assert inspect.signature(call).parameters[option].default == getattr(CALLS[name], option)
    assert f"{name}(" in pydoc.render_doc(fiv.calls, renderer=pydoc.plaintext)


def test_a_call_outside_a_formula_says_where_it_belongs():
    with pytest.raises(fiv.FactorIVError, match="inside a formula"):
        fiv.calls.factors("Z")
