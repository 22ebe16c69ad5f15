"""What the pages share: their templates and script, and the pictures and text that they embed."""

import base64
import hashlib
import io
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image as Pillow

from canopy import __version__, drawing
from canopy.core.errors import InputError

_MAP_SCRIPTS = ("shapes.js", "camera.js", "painter.js", "panel.js")
_MOST_PICTURE_BYTES, _MOST_PICTURE_SIDE = 400_000, 1600
_LONGEST_TEXT = 300
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "page"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals |= {"version": __version__, "ramp": drawing.HEIGHT_COLOURS}


def render(template: str, *scripts: str, **content: Any) -> bytes:
    """A page with a map names its own `scripts`. Their hash lets no other script run in it."""
    parts, names = files(__package__) / "page", (*_MAP_SCRIPTS, *scripts) if scripts else ()
    script = "\n".join(parts.joinpath(name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = _TEMPLATES.get_template(template).render(script=script, script_hash=digest, **content)
    return page.encode(errors="replace")


def picture(path: Path) -> str | None:
    """The source for an `img`, made smaller if the PNG is large."""
    if not path.is_file():
        return None
    if path.stat().st_size <= _MOST_PICTURE_BYTES:
        return _data_url(path.read_bytes(), "png")
    try:
        with Pillow.open(path) as large:
            large.thumbnail((_MOST_PICTURE_SIDE, _MOST_PICTURE_SIDE))
            return encoded(large, "webp", quality=80, method=2)
    except OSError as error:
        raise InputError(f"{path} is damaged. Make it again, or delete it.") from error


def encoded(image: Pillow.Image, kind: str, **options: Any) -> str:
    image.save(stored := io.BytesIO(), kind, **options)
    return _data_url(stored.getvalue(), kind)


def _data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def shortened(text: object, most: int = _LONGEST_TEXT) -> str:
    text = str(text)
    return text if len(text) <= most else text[: most - 1] + "\u2026"
