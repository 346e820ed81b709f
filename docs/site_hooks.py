"""The site's pages that live elsewhere or are generated: the README, the notebooks and the reference."""

import html
import operator
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

import jaxheston

ROOT = Path(__file__).parents[1]


@event_priority(100)
def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "reference.md", content=_reference()))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        files.append(File(f"notebooks/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def _reference():
    """A section for each row of the table of names."""
    parts = ["# Reference", "`Float[*batch]` is a number or an array, and all such broadcast. `Float[n]` is one list."]
    rows = re.findall(r"^\| \[(.+?)\]\(.+?\) \| (`.+) \|$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    for concept, names in rows:
        parts.append(f"## {concept}")
        for name in re.findall(r"`(.+?)`", names):
            found = operator.attrgetter(name)(jaxheston)
            parts.append(
                f"::: {found.__module__}.{found.__name__}\n    options: {{heading: {name}, toc_label: {name}}}"
            )
    return "\n\n".join(parts)


def on_page_content(content, **_):
    """Equations become MathML, which browsers typeset without loading a script."""

    def typeset(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL)
