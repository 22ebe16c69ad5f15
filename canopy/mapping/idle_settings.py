"""Say so when a setting was given that these inputs leave without effect."""

from canopy.core.errors import warn
from canopy.core.nested_tables import flattened
from canopy.lidar.lidar_options import LidarOptions
from canopy.mapping.request import Request
from canopy.mapping.settings import Settings, load_settings

_FLAGS = {"min_height_m": "--min-height", "z_unit": "--z-unit", "bands": "--bands"}
_FLAGS |= {"lidar.ground": "--ground", "pixel_size_m": "--pixel-size"}


def warn_of_idle_settings(request: Request, settings: Settings) -> None:
    has_heights, has_image = request.has["has_heights"], request.has["has_image"]
    has_chm = request.chm is not None or request.dsm is not None
    # By the start of a setting's name: whether it acts, and when it does not.
    conditions = {
        "min_height_m": (has_heights, "without heights"),
        "z_unit": (has_heights, "without heights"),
        "bands": (has_image, "without --image"),
        "pixel_size_m": (has_chm or has_image or request.dem is not None, "without a raster"),
        "nodata_is_ground": (request.chm is not None, "without --chm"),
        "lidar.": (request.points is not None, "without a point cloud"),
        "lidar.ground": (request.dem is None, "with --dem"),
    }
    plain = {"method": settings.method.name, "preset": settings.preset}
    usual = load_settings(None, plain, request.method, **request.has).survey.to_mapping()
    usual = flattened(usual | {"lidar": LidarOptions().to_mapping()})
    for name, value in flattened(settings.survey.to_mapping()).items():
        idle = (
            why for start, (acts, why) in conditions.items() if name.startswith(start) and not acts
        )
        if name == "lidar.max_file_offset_m" and has_chm:
            continue  # Overlapping rasters are held to it too.
        if value != usual[name] and (why := next(idle, None)):
            warn(f"{_FLAGS.get(name, name)} is {value}, but does nothing {why}.")
