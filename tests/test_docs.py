"""Run every example in the manual, and check its links and option tables."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import factoriv as fiv
from factoriv.cli import main
from factoriv.methods import CALLS, METHODS
from factoriv.options import rules_of
from tests.support import assert_same_fit, quietly

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```",
        PAGES[page].read_text(encoding="utf-8"),
        re.DOTALL | re.MULTILINE,
    )


def run(page):
    names = {"__name__": "__main__"}
    with quietly():
        for code in blocks(page, "python"):
            exec(code, names)
    plt.close("all")
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert len(run(page)) > 2
    printed = capsys.readouterr().out
    assert all(shown.strip() in printed for shown in blocks(page, "output"))
    for command in re.findall(r"factoriv ((?:fit|compare) .*)", "".join(blocks(page, "sh"))):
        assert main(shlex.split(command)) == 0


def test_the_example_method_plugs_in(sample, monkeypatch):
    for table in (CALLS, METHODS):
        monkeypatch.setitem(table, "ridge", run("docs/architecture.md")["Ridge"])
    ridge = fiv.iv("y ~ [x ~ ridge(Z, penalty=1e-12)]", sample).fit()
    assert_same_fit(fiv.iv("y ~ [x ~ Z]", sample).fit(), ridge)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([\w./-]+)#?([\w-]*)\)", PAGES[page].read_text(encoding="utf-8")
    ):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("call", CALLS)
def test_every_method_and_option_is_documented(call):
    row = re.search(
        rf"^\|.*`{call}\(.*\]\((methods/\w+.md)",
        PAGES["docs/formulas.md"].read_text(encoding="utf-8"),
        re.M,
    )
    text = (ROOT / "docs" / row[1]).read_text(encoding="utf-8")
    assert all(re.search(rf"`{name}\b|\b{name}=", text) for name in rules_of(CALLS[call]))
