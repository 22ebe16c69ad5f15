"""Warnings about a setting that changes nothing, and about a filter that leaves little."""

from collections.abc import Iterable
from dataclasses import fields

from canopy.core.errors import warn
from canopy.core.options import Options

_LEAST_JUDGED = 20


def warn_if_set(options: Options, names: Iterable[str], when: str, prefix: str = "") -> None:
    """Warn of each of these unused settings that has neither its default nor its paper's value."""
    defaults = {spec.name: spec.default for spec in fields(options)}
    papers = defaults | getattr(options, "published", {}).get("method", {})
    for name in names:
        if getattr(options, name) not in (defaults[name], papers[name]):
            warn(f"{prefix}{name} is set, but does nothing {when}.")


def warn_if_finer_than_data(method: Options, pixel_m: float | None, cell_m: float) -> None:
    if pixel_m and pixel_m <= cell_m / 2:
        warn_if_set(method, ["pixel_m"], f"below the data's own cells of {cell_m:g} m")


def warn_if_most_dropped(setting: str, before: int, after: int) -> None:
    if before >= _LEAST_JUDGED and after < before / 2:
        warn(
            f"The filter {setting} removes {1 - after / before:.0%} of the treetops in a sample. "
            "If trees are missing, relax it."
        )
