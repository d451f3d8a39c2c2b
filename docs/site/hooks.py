"""MkDocs hooks that bring the README, CONTRIBUTING.md and the scripts into the site.

The pages' links are written for the repository. Here they are turned to the site's own pages.
Their LaTeX becomes MathML, which browsers set without any script or font from elsewhere.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
MOVED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+\.(?:md|png|py|ipynb)\b")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def place_in_site(path):
    return MOVED.get(path) or re.sub(r"\.py$", ".md", path.removeprefix("docs/"))


def on_files(files, config):
    for pattern in (*MOVED, "examples/*.py", "examples/*.ipynb", "docs/gallery/*.py"):
        for source in sorted(ROOT.glob(pattern)):
            path, text = source.relative_to(ROOT).as_posix(), source.read_text("utf-8")
            if source.suffix == ".py":
                text = f"# {path}\n\n```python\n{text}```\n"
            files.append(File.generated(config, place_in_site(path), content=text))
    return files


def on_page_markdown(markdown, page, **_):
    place = page.file.src_uri
    folder = "" if place in MOVED.values() else posixpath.dirname(f"docs/{place}")

    def relinked(link):
        target = place_in_site(posixpath.normpath(posixpath.join(folder, link[0])))
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    return RELATIVE_LINK.sub(relinked, markdown)


def on_page_content(content, **_):
    def as_mathml(equation):
        display = "block" if equation[1] == "div" else "inline"
        return convert(html.unescape(equation[2]).strip(), display=display)

    return EQUATION.sub(as_mathml, content)
