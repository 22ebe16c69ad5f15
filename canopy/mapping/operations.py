"""The few operations that the published methods are built from, on rasters and GeoDataFrames.

A `mask` is a raster or an array that is above zero where trees may be, or polygons.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from geopandas import GeoDataFrame, points_from_xy

from canopy import segment
from canopy.coordinates import writable_wkt
from canopy.core.errors import InputError
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, Raster
from canopy.core.trees import Crowns
from canopy.detector.tree_cover import TreeCover
from canopy.mapping.in_memory import crown_table, samples_of, scene_of
from canopy.mapping.layers_in_memory import (
    AnyMask,
    as_raster,
    cells_of,
    length_m,
    surface_of,
    tops_of,
)
from canopy.optical.spectra import Illumination
from canopy.optical.tree_mask import TreeMask
from canopy.optical.valley_following import ValleyFollowing
from canopy.segment import numbered_crowns, top_surface, trim_far


def smooth(surface: Raster, sigma_m: float) -> Raster:
    """Smooth a surface with a Gaussian. Cells without data are ignored, and stay empty.

    Parameters
    ----------
    surface
        Any `Raster` that peaks at treetops.
    sigma_m
        The Gaussian's standard deviation.

    Returns
    -------
    Raster
        On the same grid.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> bool(canopy.smooth(peaks, 1).values.max() < 9)
    True
    """
    return segment.smooth(surface_of(surface), length_m("sigma_m", sigma_m))


def local_maxima(
    surface: Raster, window_m: float | Raster = 0.0, *, mask: AnyMask | None = None
) -> GeoDataFrame:
    """Find the peaks that are highest in their own circular window.

    Parameters
    ----------
    surface
        Any `Raster` that peaks at treetops.
    window_m
        One diameter, or a raster of them. A window holds at least the 8 neighbours.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.

    Returns
    -------
    GeoDataFrame
        Points, with `x`, `y` and `value`.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> canopy.local_maxima(peaks, 3)["value"].tolist()
    [9.0, 7.0]
    """
    surface = surface_of(surface)
    grid = surface.grid
    windows_m: float | np.ndarray
    if isinstance(window_m := as_raster(window_m), Raster):
        windows_m = surface_of(window_m, grid).values
    else:
        windows_m = length_m("window_m", window_m)
    tops = segment.local_maxima(surface, windows_m, cells_of(mask, grid))
    x, y = (metres / grid.frame.metres_per_unit for metres in grid.centres(*tops))
    columns = {"x": x, "y": y, "value": surface.values[tops]}
    return GeoDataFrame(columns, geometry=points_from_xy(x, y), crs=writable_wkt(grid.frame))


def h_maxima(surface: Raster, depth: float, *, mask: AnyMask | None = None) -> Raster:
    """Label the top of each peak that rises far enough above the saddle beside it.

    Parameters
    ----------
    surface
        Any `Raster` that peaks at treetops.
    depth
        How far a peak must rise above its saddle, in the surface's unit.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.

    Returns
    -------
    Raster
        Labels from 1, and 0 elsewhere.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> canopy.h_maxima(peaks, 1).values.tolist()
    [[0, 1, 0, 0, 2, 0]]
    """
    surface = surface_of(surface)
    return segment.h_maxima(surface, length_m("depth", depth), cells_of(mask, surface.grid))


def distance_transform(regions: Raster) -> Raster:
    """Measure how far each cell lies inside its region.

    Parameters
    ----------
    regions
        Labels, or a mask.

    Returns
    -------
    Raster
        Metres to the background, or to another label.

    Examples
    --------
    >>> import canopy
    >>> regions = canopy.raster_from_array([[0, 1, 1, 1, 0]], cell_size=2)
    >>> canopy.distance_transform(regions).values.tolist()
    [[0.0, 2.0, 4.0, 2.0, 0.0]]
    """
    return segment.distance_to_edge(_labels_of(regions))


def watershed(
    surface: Raster,
    markers: GeoDataFrame | Raster,
    *,
    mask: AnyMask | None = None,
    max_radius_m: float | None = None,
) -> Raster:
    """Flood the surface down from the markers, and label each cell by the first to reach it.

    Parameters
    ----------
    surface
        Any `Raster` that peaks at treetops.
    markers
        A raster of labels, or points, which are labelled by their row from 1.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.
    max_radius_m
        How far a region may reach from its point, or from the highest cell under its marker.

    Returns
    -------
    Raster
        Labels, with 0 where no flood came.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> canopy.watershed(peaks, canopy.local_maxima(peaks, 3)).values.tolist()
    [[1, 1, 1, 2, 2, 2]]
    """
    surface = surface_of(surface)
    grid = surface.grid
    cells = cells_of(mask, grid)
    if isinstance(markers := as_raster(markers), Raster):
        seeds = _labels_of(markers, grid)
        labels = segment.watershed(surface, seeds, cells)
        tops = segment.crowns_from_labels(seeds, surface).tops
        names = seeds.values[tops]
        numbers = np.zeros(seeds.values.max() + 1, np.int32)
        numbers[names] = np.arange(1, len(names) + 1)
        crowns = Crowns(labels.with_values(numbers[labels.values]), tops)
    else:
        tops, rows = tops_of(markers, grid)
        crowns, names = segment.grow_crowns(surface, tops, cells), rows + 1
    if max_radius_m is not None:
        crowns = trim_far(crowns, length_m("max_radius_m", max_radius_m))
    return Raster(np.append(0, names).astype(np.int32)[crowns.labels.values], grid)


def outline_crowns(labels: Raster, chm: Raster | None = None) -> GeoDataFrame:
    """Outline and measure a raster of labels.

    A top is the label's highest cell or, without heights, the one farthest from its edge.

    Parameters
    ----------
    labels
        Whole numbers, with 0 for no tree. They become `tree_id`.
    chm
        Heights on the same grid.

    Returns
    -------
    GeoDataFrame
        One row a tree, with the columns of the `crowns` layer.

    Examples
    --------
    >>> import canopy
    >>> labels = canopy.raster_from_array([[1, 1, 0, 7]], cell_size=2)
    >>> canopy.outline_crowns(labels)["crown_area_m2"].tolist()
    [8.0, 4.0]
    """
    labels = _labels_of(labels)
    chm = None if chm is None else surface_of(chm, labels.grid)
    crowns, names = numbered_crowns(labels, top_surface(labels, chm))
    unknown = labels.with_values(np.zeros(labels.shape, np.float32))
    table = crown_table(crowns, Scene(chm or unknown), None, "chm").assign(tree_id=names)
    return table if chm else table.assign(height_m=np.nan)


def illumination(
    image: Image,
    kind: Literal["band", "mean", "component", "intensity", "vegetation"] = "band",
    *,
    band: str | None = None,
) -> Raster:
    """Reduce an image to the one layer in which crowns are bright.

    Parameters
    ----------
    image
        From `read_image`.
    kind
        One `band`, the bands' `mean`, their first principal `component`, `intensity`, or a
        `vegetation` index.
    band
        The band's name. By default near infrared, or else green.

    Returns
    -------
    Raster
        On the image's grid.

    Examples
    --------
    >>> import canopy
    >>> image = canopy.read_image("sample_data/savanna_cir.tif")
    >>> light = canopy.illumination(image, band="red")
    """
    scene = scene_of(None, image, None)
    return Illumination(kind=kind, band=band).fitted(samples_of(scene)).surface(scene)


def tree_mask(
    image: Image | None = None,
    chm: Raster | None = None,
    *,
    kind: Literal["auto", "unsupervised", "rules"] = "auto",
    min_height_m: float = 2.0,
) -> Raster:
    """Tell where trees may be: by heights where there are any, and else by the image.

    Parameters
    ----------
    image
        From `read_image`.
    chm
        Canopy heights in metres.
    kind
        For the image, `unsupervised` takes the classes that are lit and green, `auto` the
        detector's tree cover and any plain crowns, and `rules` what is green, lit and rough.
    min_height_m
        Anything lower is not a tree.

    Returns
    -------
    Raster
        True where trees may be.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> canopy.tree_mask(chm=peaks, min_height_m=4).values.tolist()
    [[False, True, True, False, True, False]]
    """
    scene = scene_of(as_raster(chm), image, None, length_m("min_height_m", min_height_m))
    if image is not None and kind != "unsupervised":
        scene = replace(scene, _tree_cover=TreeCover.fitted(None, samples_of(scene)))
    return Raster(TreeMask(kind=kind).fitted(samples_of(scene)).cells(scene), scene.grid)


def valley_network(
    light: Raster, mask: AnyMask | None = None, method: ValleyFollowing | None = None
) -> Raster:
    """Follow the valleys of shade between crowns (Gougeon 1998), after smoothing the light.

    Parameters
    ----------
    light
        The layer in which crowns are bright, from `illumination`.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.
    method
        A `ValleyFollowing` with other settings than the defaults.

    Returns
    -------
    Raster
        True in the shade, outside the mask and along the valleys, on the cells that the method
        works at.

    Examples
    --------
    >>> import canopy
    >>> image = canopy.read_image("sample_data/savanna_cir.tif")
    >>> valleys = canopy.valley_network(canopy.illumination(image))
    """
    method, scene = _fitted_to_light(light, mask, method)
    return method.network(scene).valleys


def follow_crowns(
    valleys: Raster,
    light: Raster,
    mask: AnyMask | None = None,
    method: ValleyFollowing | None = None,
) -> GeoDataFrame:
    """The crowns that Gougeon's rules outline in a `valley_network` of the same arguments.

    Parameters
    ----------
    valleys
        The valley network, which may have been edited.
    light
        The layer in which crowns are bright, from `illumination`.
    mask
        Where trees may be: a raster or an array that is above zero there, or polygons.
    method
        A `ValleyFollowing` with other settings than the defaults.

    Returns
    -------
    GeoDataFrame
        One row a tree, with the columns of the `crowns` layer.

    Examples
    --------
    >>> import canopy
    >>> image = canopy.read_image("sample_data/savanna_cir.tif")
    >>> light = canopy.illumination(image)
    >>> crowns = canopy.follow_crowns(canopy.valley_network(light), light)
    """
    method, scene = _fitted_to_light(light, mask, method)
    network = method.network(scene)
    shade = surface_of(valleys, network.valleys.grid)
    network = network._replace(valleys=shade.with_values(shade.values != 0))
    crowns = method.crowns_in(network, scene)
    table = crown_table(crowns.select(np.lexsort(crowns.tops[::-1])), scene, None, "image")
    return table.drop(columns="mean_pan")


def _fitted_to_light(
    light: Raster, mask: AnyMask | None, method: ValleyFollowing | None
) -> tuple[ValleyFollowing, Scene]:
    if not isinstance(method, ValleyFollowing | None):
        raise InputError(f"method is {method!r}. Give a canopy.ValleyFollowing, or leave it out.")
    layers = {"illumination": Illumination(), "mask": TreeMask(kind="none")}
    method = replace(method or ValleyFollowing(), **layers)  # type: ignore[arg-type]
    light = surface_of(light)
    image = Image(light.values[None], light.grid, (Band("pan"),))
    scene = scene_of(None, image, method.cell_m(light.grid.cell_m), mask=mask)
    return method.fitted(samples_of(scene)), scene


def _labels_of(regions: Raster, grid: Grid | None = None) -> Raster:
    is_whole = isinstance(regions, Raster) and regions.values.dtype.kind in "iu"
    surface = surface_of(regions, grid)
    values = regions.values if is_whole else np.nan_to_num(surface.values)
    if ((values < 0) | (values >= 2**31) | (values % 1 != 0)).any():
        raise InputError("The raster is not one of labels. Give whole numbers, with 0 for none.")
    return surface.with_values(values.astype(np.int32))
