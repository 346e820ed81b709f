"""Build the site from the manual, the README, the notebooks and the docstrings."""

import html
import operator
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

import jaxheston

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build/pages"


def reference():
    """A section for each row of the table of names."""
    parts = ["# Reference", "`Float[*batch]` is a number or an array, and all such broadcast. `Float[n]` is one list."]
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for concept, names in re.findall(r"^\| \[(.+?)\]\(.+?\) \| (`.+) \|$", table, re.MULTILINE):
        parts.append(f"## {concept}")
        for name in re.findall(r"`(.+?)`", names):
            found = operator.attrgetter(name)(jaxheston)
            labels = f"options: {{heading: {name}, toc_label: {name}}}"
            parts.append(f"::: {found.__module__}.{found.__name__}\n    {labels}")
    return "\n\n".join(parts)


def gather_pages():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    converting = [sys.executable, "-m", "nbconvert", "--to", "markdown", "--output-dir", PAGES / "notebooks"]
    subprocess.run([*converting, *notebooks], check=True, capture_output=True)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (PAGES / "index.md").write_text(readme.replace("](docs/", "]("), encoding="utf-8")
    (PAGES / "reference.md").write_text(reference(), encoding="utf-8")


def typeset(page):
    """Equations become MathML, which browsers typeset without loading a script."""

    def as_mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    equation = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
    page.write_text(equation.sub(as_mathml, page.read_text(encoding="utf-8")), encoding="utf-8")


gather_pages()
subprocess.run([sys.executable, "-m", "zensical", "build", "--strict", "--clean"], cwd=ROOT, check=True)
for page in (ROOT / "site").rglob("*.html"):
    typeset(page)
