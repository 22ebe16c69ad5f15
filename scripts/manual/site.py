"""What MkDocs adds to the Markdown: the README as the front page, and the docstrings."""

import inspect
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import canopy

README = Path(__file__).resolve().parents[2] / "README.md"
PUBLIC = {name: getattr(canopy, name) for name in sorted(canopy.__all__, key=str.lower)}
PATHS = {f"{member.__module__}.{name}": member for name, member in PUBLIC.items()}


def on_files(files: Files, config: Any) -> Files:
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri != "reference/python.md":
        return markdown
    for path, member in PATHS.items():
        name = f"`{member.__name__}`"
        markdown = markdown.replace(f"| {name} |", f"| [{name}][{path}] |")
    return "\n\n".join([markdown, "## In full", *(f"::: {path}" for path in PATHS)])


class ListedSettings(griffe.Extension):
    """A class of settings adds them to its docstring on import, which the source does not show."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.path in PATHS and cls.docstring:
            cls.docstring.value = inspect.getdoc(PATHS[cls.path])
