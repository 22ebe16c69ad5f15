"""Every crown method by name. Each is imported only when it is asked for."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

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
