"""The site's pages that live elsewhere or are generated: the README, the notebooks and the reference."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


@event_priority(100)
def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    names = re.findall(r"from (\S+) import (\w+)", (ROOT / "jaxheston/__init__.pyi").read_text(encoding="utf-8"))
    entries = (f"::: jaxheston{module}.{name}" for module, name in sorted(names, key=lambda pair: pair[1].lower()))
    files.append(File.generated(config, "reference.md", content="\n\n".join(["# Docstrings", "## A to Z", *entries])))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        files.append(File(f"notebooks/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_content(content, **_):
    """Equations become MathML, which browsers typeset without loading a script."""

    def typeset(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL)
