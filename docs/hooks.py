"""MkDocs hooks: take in the pages that live outside this folder, and typeset the mathematics."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "data/README.md": "datasets.md"}
MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    for source, name in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **context):
    for source, name in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({name}", markdown)
    # A table's cell needs its bars escaped on GitHub, but here the backslash would show.
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_page_content(page_html, **context):
    """MathML, which browsers set themselves, with no script or font to fetch."""

    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    return MATHEMATICS.sub(typeset, page_html)
