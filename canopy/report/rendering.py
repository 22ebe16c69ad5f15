"""What the pages share: their templates, and the pictures that they embed."""

import base64
import hashlib
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from canopy import __version__

_MOST_PICTURE_BYTES = 1_000_000


def render(template: str, **content: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(template).render(version=__version__, **content)


def inline_script(names: Iterable[str]) -> dict[str, str]:
    """The files as one script, and its hash, by which a page's policy lets no other script run."""
    parts = files(__package__) / "page"
    script = "\n".join(parts.joinpath(name).read_text("utf-8") for name in names)
    digest = hashlib.sha256(script.encode()).digest()
    return {"script": script, "script_hash": base64.b64encode(digest).decode()}


def picture(path: Path) -> str | None:
    fits = path.is_file() and path.stat().st_size <= _MOST_PICTURE_BYTES
    return base64.b64encode(path.read_bytes()).decode() if fits else None
