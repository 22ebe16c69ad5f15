"""What `canopy crowns` would choose, found by running its own first steps."""

import tempfile
from collections import Counter
from functools import reduce
from pathlib import Path
from typing import cast

from canopy.coordinates.crs import describe
from canopy.coordinates.map_frame import warn_if_distorted
from canopy.core.grid import Bounds
from canopy.inspection.input_layer import Facts, Layer
from canopy.io.points import PointSurvey
from canopy.io.raster.elevations import SurfaceMosaic, TerrainMosaic
from canopy.lidar.cleaning.noise_filter import describe_left_out
from canopy.lidar.lidar_plan import LidarPlan
from canopy.mapping.low_growth import doubt_min_height
from canopy.mapping.settings import Settings, SurveyOptions
from canopy.mapping.stages.check_terrain import check_surfaces
from canopy.mapping.stages.clean_returns import clean_returns
from canopy.mapping.stages.compare_rasters import compare_rasters
from canopy.mapping.stages.model_heights import model_heights
from canopy.survey.staged_run import Run
from canopy.survey.tiling import Footprint
from canopy.survey.worker_pool import Pool


def forecast(layers: dict[str, Layer], points: PointSurvey | None, settings: Settings) -> Facts:
    """Without `points` to try, what depends on them is None."""
    options, (kind, lead) = settings.survey, next(iter(layers.items()))
    cell_m, lidar, counts = options.resolution_m, None, Counter[str]()
    terrain = cast(TerrainMosaic, layers["dem"].mosaic) if "dem" in layers else None
    if lead.extents:
        whole = reduce(Bounds.union, lead.extents)
        warn_if_distorted(lead.frame, whole)
        for name, layer in layers.items():
            if name in (kind, "dem") and name != "image" and layer.mosaic is not None:
                limit_m = options.lidar.max_file_offset_m
                compare_rasters(name, layer.mosaic, whole, lead.frame, limit_m)
    if lead.mosaic is not None:
        pixel_m = lead.mosaic.pixel_m
        cell_m = cell_m or (settings.method.cell_m(pixel_m) if kind == "image" else pixel_m)
        if terrain is not None:
            land = Footprint(tuple(lead.mosaic.stored(lead.frame)), lead.frame)
            check_surfaces(SurfaceMosaic.of(lead.mosaic, terrain), land)
        elif kind == "chm" and (heights_m := lead.facts.get("sampled_z_range_m")):
            doubt_min_height(heights_m[1], options.min_height_m)
    elif points is not None and lead.extents:
        lidar, counts = _try_lidar(points, options, terrain)
        cell_m = lidar.cell_m if lidar else cell_m
    return {
        "method": settings.method.name,
        "uses": [each for each in layers if each in (kind, "image", "dem")],
        "crs": describe(lead.frame),
        "resolution_m": cell_m,
        "ground": lidar and lidar.ground,
        "trial_files": len(points.sources) if points and lead.extents else None,
        "left_out": lidar and describe_left_out(counts, lidar.cell_m),
    }


def _try_lidar(
    survey: PointSurvey, options: SurveyOptions, terrain: TerrainMosaic | None
) -> tuple[LidarPlan | None, Counter[str]]:
    with tempfile.TemporaryDirectory(prefix="canopy-") as scratch:
        with Pool(Path(scratch), 1, None) as pool:
            run = Run(Path(scratch), pool, {})
            returns = clean_returns(run, survey, options, None, False)
            if not returns.footprint.patches:
                return None, returns.counts
            heights = model_heights(run, returns, returns.footprint, options, terrain)
        return heights.plan, returns.counts + heights.counts
