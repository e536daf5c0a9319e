"""What the site adds to the pages: the README, the notebooks, the API reference, and mathematics."""

import html
import importlib
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PACKAGES = ("patchpop", "ibm", "meanfield", "experiments")


def on_files(files: Any, config: Any) -> Any:
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    listing = "".join(f"- [{_title(path)}]({path.name})\n" for path in notebooks)
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "notebooks/index.md": f"# Notebooks\n\nDownload one, and open it in Jupyter.\n\n{listing}",
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in (*notebooks, ROOT / "LICENSE", ROOT / "CITATION.cff"):
        files.append(
            File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path))
        )
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = re.sub(r"\]\((\.\./)?notebooks\)", "](notebooks/index.md)", markdown)
    markdown = markdown.replace("](../README.md", "](index.md")
    for name in PACKAGES if page.file.src_uri == "reference.md" else ():
        package = importlib.import_module(name)
        names = getattr(package, "_IN_REFERENCE", package.__all__)
        public = (getattr(package, each) for each in sorted(names, key=str.lower))
        entries = (_entry(each) for each in public if callable(each))
        markdown += f"\n## {name}\n\n{''.join(entries)}"
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """As MathML, which a browser draws with no script and no network."""

    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S
    )


def _entry(thing: Any) -> str:
    """Return the Markdown that has mkdocstrings describe a function or a class."""
    entry = f"::: {thing.__module__}.{thing.__qualname__}\n"
    if thing.__qualname__ == "Model":  # Most of its members come from its two base classes.
        entry += "    options:\n      inherited_members: true\n"
    return entry + "\n"


def _title(notebook: Path) -> str:
    return json.loads(notebook.read_text("utf-8"))["cells"][0]["source"][0].strip("# \n")
