"""The driver for data that fits in memory: it runs the steps on one scene."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
from geopandas import GeoDataFrame, points_from_xy

from canopy.coordinates import writable_wkt
from canopy.core.errors import InputError
from canopy.core.grid import Bounds, Grid
from canopy.core.method import Method, Needs, Scene
from canopy.core.points import PointCloud
from canopy.core.raster import Image, Raster
from canopy.core.trees import Crowns
from canopy.io.raster.resample import averaged_onto
from canopy.lidar.height_models import classify_ground
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.lidar_plan import LidarPlan
from canopy.lidar.noise_filter import clean_grids
from canopy.lidar.returns import EMPTY, ReturnGrids, filled_blocks
from canopy.mapping.layers_in_memory import AnyMask, as_raster, cells_of, surface_of, tops_of
from canopy.mapping.measure_trees import measure
from canopy.mapping.request import Request
from canopy.mapping.settings import load_settings
from canopy.mapping.steps import NO_SHIFT, RETURN_SAMPLE_CELL_M, HeightModelling, Patch, steps_of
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
    return _modelled(cloud, HeightModelling(options or LidarOptions(), checked.resolution_m))[0]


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
    step = HeightModelling(options or LidarOptions(ground="filter"), None)
    models, plan, _ = _modelled(cloud, step)
    return classify_ground(cloud, models.dem, plan)


def _modelled(
    cloud: PointCloud, step: HeightModelling
) -> tuple[HeightModels, LidarPlan, Footprint]:
    grids, counts = clean_grids(cloud, step.options, step.resolution_m)
    whole = grids["highest"].grid
    land = Footprint(filled_blocks(grids["highest"]) or (whole.bounds,), cloud.frame)

    def returns_in(bounds: Bounds) -> ReturnGrids:
        return {
            name: layer.on(
                Grid.covering(bounds, layer.grid.cell_m, cloud.frame),
                np.nan if name == "wires" else EMPTY,
            )
            for name, layer in grids.items()
        }

    samples = [
        Patch(window, counts=counts, read_returns=partial(returns_in, window.bounds))
        for window in land.samples(RETURN_SAMPLE_CELL_M)
    ]
    step = step.fitted(samples)
    patch = step.apply(Patch(whole, read_returns=grids.copy))
    assert patch.dem is not None and patch.scene.chm is not None
    return HeightModels(patch.dem, patch.scene.chm), step.plan, land


def find_crowns(
    chm: Raster | PointCloud | None = None,
    method: Method | str = "auto",
    *,
    image: Image | None = None,
    dem: Raster | None = None,
    treetops: GeoDataFrame | None = None,
    mask: AnyMask | None = None,
    preset: str | None = None,
    min_height_m: float | None = None,
    align: bool = True,
    as_published: bool = False,
) -> GeoDataFrame:
    """Find the crowns in a point cloud or a CHM, an image or both, as `canopy crowns` does.

    Parameters
    ----------
    chm
        Canopy heights in metres, as a `Raster` or a DataArray, or a `PointCloud`.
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
    align
        Whether the image is moved onto the heights when a shift is well supported.
    as_published
        Whether the method runs as its paper has it, with no network and none of Canopy's additions.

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
    is_object = isinstance(method, Method | type)
    request = Request(
        method=method if is_object else None,
        settings={"align": align and not as_published} | ({} if is_object else {"method": method}),
        as_published=as_published,
        preset=preset,
        min_height_m=min_height_m,
    )
    heights, dem, land = as_raster(chm), as_raster(dem), None
    if not isinstance(heights, PointCloud):
        _layer(heights, image)
    has = {"has_heights": heights is not None, "has_image": image is not None}
    settings = load_settings(None, request.changes, method, **has)
    settings = settings.with_method(settings.method.pinned())
    height_modelling, *steps = steps_of(settings)
    assert isinstance(height_modelling, HeightModelling)
    if isinstance(heights, PointCloud):
        if dem is not None:
            raise InputError("dem goes with a CHM. For a cloud over your own DEM, use map_trees.")
        models, plan, land = _modelled(heights, height_modelling)
        dem, heights = (model.on(land.extent(plan.cell_m)) for model in models)
    cell_m = settings.method.cell_m(_layer(heights, image).grid.cell_m)
    patch = _patch_of(heights, image, cell_m, settings.survey.min_height_m, mask)
    if dem is not None and dem.grid != patch.grid:
        raise InputError("The DEM is on another grid than the crowns. Give the CHM's own DEM.")
    tops = None if treetops is None else tops_of(treetops, patch.grid)[0]
    patch = replace(patch, scene=replace(patch.scene, treetops=tops), dem=dem)
    windows = (land or Footprint((patch.grid.bounds,), patch.grid.frame)).samples(patch.grid.cell_m)
    for step in steps:
        samples = [
            replace(patch, grid=w, scene=_cropped(patch.scene, w, patch.grid)) for w in windows
        ]
        patch = step.fitted(samples).apply(patch)
    assert patch.crowns is not None
    crowns = patch.crowns.select(np.lexsort(patch.crowns.tops[::-1]))
    return crown_table(crowns, patch.scene, dem, settings.method.needs)


def find_treetops(
    chm: Raster | PointCloud | None = None,
    method: Method | str = "auto",
    *,
    image: Image | None = None,
    dem: Raster | None = None,
    mask: AnyMask | None = None,
    preset: str | None = None,
    min_height_m: float | None = None,
    align: bool = True,
    as_published: bool = False,
) -> GeoDataFrame:
    """As `find_crowns`, with a point at each tree's top in place of its outline.

    Parameters
    ----------
    chm
        Canopy heights in metres, as a `Raster` or a DataArray, or a `PointCloud`.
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
    align
        Whether the image is moved onto the heights when a shift is well supported.
    as_published
        Whether the method runs as its paper has it, with no network and none of Canopy's additions.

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
    crowns = find_crowns(
        chm,
        method,
        image=image,
        dem=dem,
        mask=mask,
        preset=preset,
        min_height_m=min_height_m,
        align=align,
        as_published=as_published,
    )
    return crowns.set_geometry(points_from_xy(crowns["x"], crowns["y"], crs=crowns.crs))


def scene_of(
    chm: Raster | None,
    image: Image | None,
    cell_m: float | None,
    min_height_m: float = 2.0,
    mask: AnyMask | None = None,
) -> Scene:
    return _patch_of(chm, image, cell_m, min_height_m, mask).with_image(NO_SHIFT)


def _patch_of(
    chm: Raster | None,
    image: Image | None,
    cell_m: float | None,
    min_height_m: float,
    mask: AnyMask | None,
) -> Patch:
    """On the CHM's grid. An image alone is put on cells of `cell_m`, or keeps its own."""
    own = grid = _layer(chm, image).grid
    if chm is None and cell_m is not None:
        grid = Grid.covering(own.bounds, cell_m, own.frame)
    if chm is not None and chm.values.dtype != np.float32:
        chm = surface_of(chm)
    patch = Patch(grid, Scene(chm, None, min_height_m, cells_of(mask, grid, own)))
    if image is None:
        return patch

    def read_image(grid: Grid, shift_m: tuple[float, float]) -> Image:
        return averaged_onto(image, grid, grid == patch.grid, shift_m)

    return replace(patch, read_image=read_image, pixel_m=image.grid.cell_m)


def samples_of(scene: Scene) -> list[Scene]:
    """The windows from which a whole run would choose its automatic settings."""
    grid = scene.grid
    windows = Footprint((grid.bounds,), grid.frame).samples(grid.cell_m)
    return [_cropped(scene, window, grid) for window in windows]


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


def _cropped(scene: Scene, window: Grid, whole: Grid) -> Scene:
    if window == whole:
        return scene._without_treetops()
    rows, cols = window.slices_in(whole)
    image = scene.image and Image(scene.image.values[:, rows, cols], window, scene.image.bands)
    mask = None if scene.mask is None else scene.mask[rows, cols]
    chm = scene.chm and scene.chm.on(window)
    return replace(scene, chm=chm, image=image, mask=mask, treetops=None)
