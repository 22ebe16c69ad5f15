"""One function for each step, on data that fits in memory."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
from geopandas import GeoDataFrame, points_from_xy

from canopy.coordinates.crs import writable_wkt
from canopy.core.errors import InputError
from canopy.core.grid import Grid
from canopy.core.method import Camera, Method, Needs, Scene
from canopy.core.points import PointCloud
from canopy.core.raster import Image, Raster
from canopy.core.trees import Crowns
from canopy.io.raster.resample import averaged_onto
from canopy.lidar.cleaning.noise_filter import clean_grids
from canopy.lidar.ground.point_classes import classify_ground
from canopy.lidar.heights import height_models as heights
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.lidar_plan import LidarPlan, plan_lidar
from canopy.mapping.layers_in_memory import AnyMask, as_raster, cells_of, surface_of, tops_of
from canopy.mapping.request import Request
from canopy.mapping.settings import load_settings
from canopy.mapping.stages.claim_crowns import crowns_on_terrain, measure
from canopy.survey.tiling import Footprint


class HeightModels(NamedTuple):
    """Terrain elevation and canopy height, in metres, on one grid."""

    dem: Raster
    chm: Raster


def height_models(
    cloud: PointCloud, options: LidarOptions | None = None, *, resolution_m: float | None = None
) -> HeightModels:
    """Model the terrain and the canopy of a cloud.

    Parameters
    ----------
    cloud
        From `read_points`.
    options
        `LidarOptions` other than the defaults.
    resolution_m
        The cell size. By default, one that suits the density.

    Returns
    -------
    dem, chm : Raster
        Terrain elevation and canopy height, in metres, on one grid.

    Examples
    --------
    >>> import canopy
    >>> cloud = canopy.read_points("sample_data/savanna.laz")
    >>> dem, chm = canopy.height_models(cloud, resolution_m=1)
    """
    changes = {"resolution_m": resolution_m}
    checked = load_settings(None, changes, has_heights=True, has_image=False).survey
    return _modelled(cloud, options or LidarOptions(), checked.resolution_m)[0]


def find_ground(cloud: PointCloud, options: LidarOptions | None = None) -> np.ndarray:
    """Tell the ground returns of a cloud from the others.

    Parameters
    ----------
    cloud
        From `read_points`.
    options
        `LidarOptions`. Without any, the cloud's own ground class is ignored.

    Returns
    -------
    ndarray
        True for each ground return.

    Examples
    --------
    >>> import canopy
    >>> cloud = canopy.read_points("sample_data/savanna.laz")
    >>> ground_m = cloud.z[canopy.find_ground(cloud)]
    """
    models, plan = _modelled(cloud, options or LidarOptions(ground="filter"), None)
    return classify_ground(cloud, models.dem, plan)


def _modelled(
    cloud: PointCloud, options: LidarOptions, resolution_m: float | None
) -> tuple[HeightModels, LidarPlan]:
    grids, counts = clean_grids(cloud, options, resolution_m)
    plan = plan_lidar([grids], options, resolution_m, counts)
    grid = Grid.covering(grids["highest"].grid.bounds, plan.cell_m, cloud.frame)
    models = heights.height_models(grids, plan, grid)
    return HeightModels(models.dem, models.chm), plan


def find_crowns(
    chm: Raster | None = None,
    method: Method | str = "auto",
    *,
    image: Image | None = None,
    dem: Raster | None = None,
    treetops: GeoDataFrame | None = None,
    mask: AnyMask | None = None,
    preset: str | None = None,
    min_height_m: float | None = None,
) -> GeoDataFrame:
    """Find the crowns in a CHM, an image or both.

    Parameters
    ----------
    chm
        Canopy heights in metres, as a `Raster` or a DataArray.
    method
        A name, as for `--method`, or a `Method`. `auto` suits the inputs.
    image
        From `read_image`.
    dem
        The terrain, on the CHM's grid. It adds `ground_elevation`, and keeps slopes from pushing
        tops downhill.
    treetops
        Points in map coordinates, to grow one crown each from.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.
    preset
        `savanna`, `conifer`, `broadleaf` or `regeneration`.
    min_height_m
        Anything lower is not a tree. By default 2, or the preset's.

    Returns
    -------
    GeoDataFrame
        One row a tree, with the columns of the `crowns` layer.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.height_models(canopy.read_points("sample_data/savanna.laz")).chm
    >>> crowns = canopy.find_crowns(chm, canopy.Dalponte())
    """
    chm, dem = as_raster(chm), as_raster(dem)
    grid = _layer(chm, image).grid
    request = Request(preset=preset, min_height_m=min_height_m)
    is_object = isinstance(method, Method | type)
    request = (
        replace(request, method=method)
        if is_object
        else replace(request, settings={"method": method})
    )
    has = {"has_heights": chm is not None, "has_image": image is not None}
    settings = load_settings(None, request.changes, method, **has)
    settings = settings.with_method(settings.method.pinned())
    cell_m = settings.method.cell_m(grid.cell_m)
    scene = scene_of(chm, image, cell_m, settings.survey.min_height_m, mask)
    if dem is not None and dem.grid != scene.grid:
        raise InputError("The DEM is on another grid than the crowns. Give the CHM's own DEM.")
    if treetops is not None:
        scene = replace(scene, treetops=tops_of(treetops, scene.grid)[0])
    if image is not None:
        scene = replace(scene, tree_cover=settings.tree_cover(samples_of(scene)))
    crowns = crowns_on_terrain(settings.method.fitted(samples_of(scene)), scene, dem)
    return crown_table(
        crowns.select(np.lexsort(crowns.tops[::-1])), scene, dem, settings.method.needs
    )


def find_treetops(
    chm: Raster | None = None,
    method: Method | str = "auto",
    *,
    image: Image | None = None,
    dem: Raster | None = None,
    mask: AnyMask | None = None,
    preset: str | None = None,
    min_height_m: float | None = None,
) -> GeoDataFrame:
    """As `find_crowns`, with a point at each tree's top in place of its outline.

    Parameters
    ----------
    chm
        Canopy heights in metres, as a `Raster` or a DataArray.
    method
        A name, as for `--method`, or a `Method`. `auto` suits the inputs.
    image
        From `read_image`.
    dem
        The terrain, on the CHM's grid. It adds `ground_elevation`, and keeps slopes from pushing
        tops downhill.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.
    preset
        `savanna`, `conifer`, `broadleaf` or `regeneration`.
    min_height_m
        Anything lower is not a tree. By default 2, or the preset's.

    Returns
    -------
    GeoDataFrame
        One row a tree, with the columns of the `crowns` layer.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.height_models(canopy.read_points("sample_data/savanna.laz")).chm
    >>> tops = canopy.find_treetops(chm, "chen", min_height_m=5)
    """
    crowns = find_crowns(**locals())
    return crowns.set_geometry(points_from_xy(crowns["x"], crowns["y"], crs=crowns.crs))


def scene_of(
    chm: Raster | None,
    image: Image | None,
    cell_m: float | None,
    min_height_m: float = 2.0,
    mask: AnyMask | None = None,
) -> Scene:
    """On the CHM's grid. An image alone is put on cells of `cell_m`, or keeps its own."""
    own = grid = _layer(chm, image).grid
    if chm is None and cell_m is not None:
        grid = Grid.covering(own.bounds, cell_m, own.frame)
    if chm is not None and chm.values.dtype != np.float32:
        chm = surface_of(chm)
    cells = cells_of(mask, grid, own)
    if image is None:
        return Scene(chm, None, min_height_m, cells)
    camera = Camera(image.grid.cell_m, partial(averaged_onto, image, must_meet=False))
    return Scene(chm, averaged_onto(image, grid), min_height_m, cells, camera=camera)


def samples_of(scene: Scene) -> list[Scene]:
    """The windows from which a whole run would choose its automatic settings."""
    grid = scene.grid
    windows = Footprint((grid.bounds,), grid.frame).samples(grid.cell_m)
    return [_cropped(scene, window) for window in windows]


def crown_table(crowns: Crowns, scene: Scene, dem: Raster | None, needs: Needs) -> GeoDataFrame:
    trees = measure(crowns, scene, dem, needs)
    columns = {"tree_id": np.arange(1, len(trees) + 1)} | trees.columns
    outlines = shapely.from_wkb(trees.outlines)
    return GeoDataFrame(columns, geometry=outlines, crs=writable_wkt(scene.grid.frame))


def _layer(chm: Raster | None, image: Image | None) -> Raster | Image:
    layer = image if chm is None else chm
    if layer is None:
        raise InputError("There is nothing to map. Give a CHM, or an image as image=.")
    if not isinstance(layer, Image if chm is None else Raster):
        raise InputError(
            f"{'image' if chm is None else 'chm'} cannot be a {type(layer).__name__}. Give a CHM "
            "from read_chm or raster_from_array, or an image from read_image as image=."
        )
    return layer


def _cropped(scene: Scene, window: Grid) -> Scene:
    if window == scene.grid:
        return scene.without_treetops()
    rows, cols = window.slices_in(scene.grid)
    image = scene.image and Image(scene.image.values[:, rows, cols], window, scene.image.bands)
    mask = None if scene.mask is None else scene.mask[rows, cols]
    chm = scene.chm and scene.chm.on(window)
    return replace(scene, chm=chm, image=image, mask=mask, treetops=None)
