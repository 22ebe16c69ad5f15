"""Canopy's methods by name, and their settings for four kinds of stand.

A method is imported only when it is asked for. docs/methods/defaults.md says which settings rest on
measurement: `scripts/fit_crown_size.py` gives the crown sizes, and `scripts/accuracy/published.py`
the scores.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from canopy.core.errors import InputError, suggest

if TYPE_CHECKING:
    from canopy.core.method import Method

METHODS = {
    "adaptive": "canopy.detector.methods:Adaptive",
    "optical": "canopy.detector.methods:Optical",
    "fused": "canopy.detector.methods:Fused",
    "valley": "canopy.optical.valley_following:ValleyFollowing",
    "fixed": "canopy.optical.wulder:FixedWindow",
    "semivariance": "canopy.optical.wulder:SemivarianceWindows",
    "slope-breaks": "canopy.optical.wulder:SlopeBreaks",
    "getis": "canopy.optical.wulder:GetisMaxima",
    "smoothed": "canopy.optical.pouliot:Smoothed",
    "lmsr": "canopy.optical.pouliot:Lmsr",
    "lws": "canopy.optical.pouliot:Lws",
    "lsf": "canopy.optical.pouliot:Lsf",
    "pdm": "canopy.optical.pouliot:Pdm",
    "chen": "canopy.lidar.chen:Chen",
    "chen-2006": "canopy.lidar.chen:Chen2006",
    "chen-cmm": "canopy.lidar.chen:ChenCmm",
    "chen-fitted": "canopy.lidar.chen:ChenFitted",
    "chm-maxima": "canopy.lidar.chen:ChmMaxima",
    "dalponte": "canopy.lidar.dalponte_silva:Dalponte",
    "silva": "canopy.lidar.dalponte_silva:Silva",
}


def method_class(name: str) -> type["Method"]:
    if name not in METHODS:
        raise InputError(f"There is no method '{name}'. {suggest(name, ['auto', *METHODS])}")
    return resolve_name(METHODS[name])


def default_method(has_heights: bool, has_image: bool) -> str:
    if has_heights:
        return "fused" if has_image else "adaptive"
    return "optical"


def missing_input(method: type["Method"], has_heights: bool, has_image: bool) -> str | None:
    """What the method needs and was not given, in the user's terms."""
    if method.needs in ("chm", "both") and not has_heights:
        return "a point cloud or --chm"
    if method.needs in ("image", "both") and not has_image:
        return "--image"
    return None


_SAPLINGS = {"scale_m": 0.15, "stretch": 2.5, "min_area_m2": 0.05}
_OPEN_GROWN = {"scale_m": 0.6, "spacing": 1.1, "min_area_m2": 2.0}
_NARROW = {"scale_m": 0.4}
_CLOSED = {"scale_m": 0.6, "min_area_m2": 2.0}
_LEARNED = ("adaptive", "fused", "optical")

PRESETS: dict[str, dict[str, Any]] = {
    "savanna": {
        "methods": {
            **dict.fromkeys(_LEARNED, _OPEN_GROWN),
            "optical": {"spacing": 1.1, "min_area_m2": 2.0},
        }
    },
    "conifer": {"methods": dict.fromkeys(_LEARNED, _NARROW)},
    "broadleaf": {"methods": dict.fromkeys(_LEARNED, _CLOSED)},
    "regeneration": {
        "min_height_m": 0.3,
        "methods": {
            **dict.fromkeys(_LEARNED, _SAPLINGS),
            "optical": {"scale_m": 0.12, "min_area_m2": 0.05},
        },
    },
}


Table = dict[str, Any]

_CROWN_SIZE = (
    "intercept",
    "slope",
    "residual_sd",
    "tree_count",
    "log_height_mean",
    "log_height_sd",
)
_CONIFER_SIZES = (-0.1537, 0.471, 0.3698, 2179, 2.5148, 0.5894)


def _on_heights(
    sizes: tuple[float, ...], sifting: Table, cmm: Table, depth_m: float, **shared: float
) -> Table:
    """Chen's method, and the three that the paper compares it with."""
    plain = sifting | shared
    fitted = plain | {"crown_size": dict(zip(_CROWN_SIZE, sizes, strict=True))}
    whole = fitted | cmm | {"depth_m": depth_m}
    lesser = {"chm-maxima": plain, "chen-fitted": fitted, "chen-cmm": fitted | cmm}
    return lesser | {"chen": whole, "chen-2006": whole}


def _on_images(pixel_m: float, crowns: Table, **own: Table) -> Table:
    """The local-maximum methods count in pixels, so one pixel size scales them all."""
    shared = {"pixel_m": pixel_m, "crowns": crowns}
    methods = dict.fromkeys(("lmsr", "lws", "lsf", "pdm"), shared)
    methods |= dict.fromkeys(("fixed", "getis"), shared | {"window_px": 7})
    methods |= dict.fromkeys(
        ("semivariance", "slope-breaks"), shared | {"pixel_m": round(2.4 * pixel_m, 2)}
    )
    methods["smoothed"] = shared | {"sigma_m": round(1.5 * pixel_m, 2)}
    return methods | {name: methods.get(name, {}) | table for name, table in own.items()}


PUBLISHED: dict[str, Table] = {
    "savanna": _on_heights(
        (0.7529, 0.4901, 0.3287, 149, 2.1472, 0.4364),
        {"trim_fraction": 0.5, "min_area_m2": 6.0},
        {"sigma_m": 1.5, "alpha": 0.1, "cmm_alpha": 1e-6},
        depth_m=0.35,
        min_height_m=2.5,  # Shrubs are no trees.
    )
    | _on_images(
        0.8,
        {"min_area_m2": 6.0, "trim_fraction": 0.0},
        # Oaks can be as dark as their shade, so the mask alone bounds them.
        valley={"crown_diameter_m": 7.5, "lower_threshold": 0.0},
        dalponte={"sigma_m": 1.25, "window_m": 5.0, "min_height_m": 2.5},
        silva={"sigma_m": 1.0, "window_m": 6.0, "diameter_ratio": 1.5, "min_height_m": 2.5},
    ),
    "conifer": _on_heights(
        _CONIFER_SIZES,
        {"trim_fraction": 0.5, "min_area_m2": 1.0},
        {"sigma_m": 0.35, "cmm_alpha": 0.01},
        depth_m=0.5,
    )
    | _on_images(
        0.5,
        {"min_area_m2": 1.5, "max_radius_m": 5.0},
        valley={"crown_diameter_m": 4.0},
        dalponte={"sigma_m": 0.25, "top_fraction": 0.6},
        silva={"window_m": 2.0, "diameter_ratio": 0.4, "top_fraction": 0.5},
    ),
    "broadleaf": _on_heights(
        (1.3656, 0.129, 0.4319, 798, 2.9596, 0.3589),
        {"trim_fraction": 0.5, "min_area_m2": 7.0},
        {"sigma_m": 0.25, "smallest_crown_m": 1.0},
        depth_m=0.5,
    )
    | _on_images(
        0.5,
        {"min_area_m2": 5.0, "trim_fraction": 0.6},
        pdm={"pixel_m": 0.4},
        valley={"crown_diameter_m": 5.5},
        dalponte={"sigma_m": 0.25},
        silva={"sigma_m": 0.25, "diameter_ratio": 0.4},
    ),
    # The saplings of Pouliot and King (2005). The conifers' crown sizes reach down to them.
    "regeneration": _on_heights(
        _CONIFER_SIZES,
        {"trim_fraction": 0.0, "max_radius_m": 3.0, "min_area_m2": 0.1},
        {"sigma_m": 0.15, "cmm_alpha": 0.01},
        depth_m=0.15,
    )
    | _on_images(
        0.1,
        {"min_area_m2": 0.1, "max_radius_m": 2.0},
        **{name: {"pixel_m": 0.1} for name in ("semivariance", "slope-breaks")},
        valley={"crown_diameter_m": 1.0},
        dalponte={"sigma_m": 0.15, "window_m": 1.0, "max_radius_m": 2.0},
        silva={"sigma_m": 0.15, "window_m": 1.0, "max_radius_m": 2.0, "diameter_ratio": 1.0},
    ),
}
