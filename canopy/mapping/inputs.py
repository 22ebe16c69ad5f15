"""Open everything that a job was given, in one frame, before any work starts."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from canopy.coordinates.crs import in_degrees
from canopy.coordinates.map_frame import SurveyPlace, wanted_frame
from canopy.core.errors import InputError
from canopy.core.grid import Bounds, Frame
from canopy.files.paths import split_layer
from canopy.io.points import PointSurvey, open_points
from canopy.io.raster.elevations import SurfaceMosaic, TerrainMosaic, open_surfaces, open_terrain
from canopy.io.raster.file import check_raster
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, Mosaic, open_chms, open_images
from canopy.kernels.runtime import in_threads
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.user_masks import Mask, open_mask

# In the order in which they give a survey its frame.
RASTER_KINDS = ("chm", "dsm", "image", "dem")


@dataclass(frozen=True)
class Sources:
    """The inputs of one survey. Heights decide its frame, and a DSM is among the `chms`."""

    points: PointSurvey | None
    chms: ChmMosaic | None
    images: ImageMosaic | None
    terrain: TerrainMosaic | None = None

    @property
    def frame(self) -> Frame:
        return next(source.frame for source in (self.points, self.chms, self.images) if source)

    @cached_property
    def place(self) -> SurveyPlace:
        """From the layer that gives the survey its frame."""
        if self.points is not None:
            frames = Counter(source.own_frame for source in self.points.sources)
            own = max(frames, key=lambda f: (bool(f.wkt), not in_degrees(f), frames[f]))
            extents = list(filter(None, (source.claimed_bounds for source in self.points.sources)))
        else:
            mosaic = self.chms or self.images
            assert mosaic is not None
            own, extents = mosaic.own_frame, mosaic.footprints()
        return SurveyPlace(own, self.frame, reduce(Bounds.union, extents) if extents else None)

    @property
    def is_fused(self) -> bool:
        return self.images is not None and (self.points or self.chms) is not None

    def in_frame(self, frame: Frame) -> "Sources":
        chms, images = self.chms, self.images
        return replace(
            self,
            points=self.points and self.points.in_frame(frame),
            chms=chms and replace(chms, chosen=frame),
            images=images and replace(images, chosen=frame),
        )

    def tiled(self, tile_m: float, folder: Path) -> "Sources":
        """Rasters that such tiles would decode many times over are first copied into `folder`."""
        chms = self.chms.tiled(tile_m, folder / "chm") if self.chms else None
        images = self.images.tiled(tile_m, folder / "image") if self.images else None
        return replace(self, chms=chms, images=images)

    @property
    def paths(self) -> dict[str, list[Path]]:
        paths = {
            "points": [source.path for source in self.points.sources] if self.points else [],
            "chm": [],
            "dsm" if self.terrain else "chm": list(self.chms.paths) if self.chms else [],
            "image": list(self.images.paths) if self.images else [],
        }
        return paths | ({"dem": list(self.terrain.paths)} if self.terrain else {})

    @property
    def unreadable(self) -> dict[Path, str]:
        opened = (self.points, self.chms, self.images, self.terrain)
        faults = (source.unreadable for source in opened if source)
        return {path: fault for each in faults for path, fault in each.items()}


def open_sources(request: Request, options: SurveyOptions) -> Sources:
    """With `skip_bad`, files that cannot be read are set aside as `unreadable`."""
    wanted, points, skip_bad = wanted_frame(request.to_crs), None, request.skip_bad
    if request.points is not None:
        stated = options.crs, options.z_unit
        points = open_points(request.points, *stated, skip_bad=skip_bad, wanted=wanted)
    opened: dict[str, Any] = {}
    for kind in RASTER_KINDS:
        if (names := getattr(request, kind)) is not None:
            open_kind = partial(open_rasters, kind, request=request, options=options)
            mosaic = _opened(open_kind, names, skip_bad)
            opened[kind] = mosaic if points or opened else mosaic.leading(wanted)
    if "dsm" in opened:
        opened["chm"] = SurfaceMosaic.of(opened["dsm"], opened["dem"])
    return Sources(points, opened.get("chm"), opened.get("image"), opened.get("dem"))


def open_rasters(kind: str, names: Paths, request: Request, options: SurveyOptions) -> Mosaic:
    crs, z_unit, pixel_m = options.crs, options.z_unit, options.pixel_size_m
    skip_bad = request.skip_bad
    if kind == "image":
        return open_images(names, options.bands, crs, pixel_m, skip_bad=skip_bad)
    if kind == "chm":
        return open_chms(names, crs, z_unit, pixel_m, skip_bad, options.nodata_is_ground)
    if kind == "dsm":
        return open_surfaces(names, crs, z_unit, pixel_m, skip_bad)
    return open_terrain(names, crs, request.dem_z_unit, pixel_m, skip_bad, survey_z_unit=z_unit)


def _opened(open_mosaic: Callable[[Paths], Mosaic], names: Paths, skip_bad: bool) -> Mosaic:
    """To skip a damaged raster, decode each first, so that it is missing from all tiles alike."""
    mosaic = open_mosaic(names)
    if not skip_bad:
        return mosaic
    faults = dict(zip(mosaic.paths, in_threads(_fault_of, mosaic.paths), strict=True))
    sound = [path for path, fault in faults.items() if not fault]
    if not sound:
        raise InputError(faults[mosaic.paths[0]])
    damaged = {path: fault for path, fault in faults.items() if fault}
    return replace(
        open_mosaic(sound) if damaged else mosaic, unreadable=mosaic.unreadable | damaged
    )


def _fault_of(path: Path) -> str:
    try:
        check_raster(path)
    except InputError as error:
        return str(error)
    return ""


@dataclass(frozen=True, eq=False)
class Guidance:
    """What the user said about where trees are, and about which of them to keep."""

    mask: Mask | None = None
    exclude: Mask | None = None
    area: Mask | None = None
    rectangles: tuple[Bounds, ...] = ()
    treetops_xy: np.ndarray | None = field(default=None, repr=False)
    # The row of each in the user's table, from 1. Rows with no position are counted too.
    treetop_rows: np.ndarray | None = field(default=None, repr=False)

    @property
    def bounds(self) -> Bounds | None:
        return reduce(Bounds.union, self.rectangles) if self.rectangles else None


def open_guidance(request: Request, place: SurveyPlace) -> Guidance:
    """`bounds` and `area` become rectangles, in metres, that cover the part asked for."""
    frame, masks = place.frame, (request.mask, request.exclude, request.area)
    trees, no_trees, wanted = (None if path is None else open_mask(path, place) for path in masks)
    part = [] if request.bounds is None else [_rectangle(request.bounds, frame)]
    if wanted is not None:
        around = wanted.rectangles(frame)
        part = list(filter(None, map(part[0].intersection, around))) if part else around
        if not part:
            raise InputError(f"{request.area} lies outside --bounds. Give one of the two.")
    tops = () if request.treetops is None else _read_treetops(Path(request.treetops), place)
    return Guidance(trees, no_trees, wanted, tuple(part), *tops)


def _rectangle(edges: Sequence[float], frame: Frame) -> Bounds:
    is_whole = len(edges) == 4 and np.isfinite(edges).all()
    if not (is_whole and edges[0] < edges[2] and edges[1] < edges[3]):
        raise InputError(
            f"--bounds {','.join(map(str, edges))} is no rectangle. "
            "Give WEST,SOUTH,EAST,NORTH in the survey's coordinates, or in those of --to-crs."
        )
    return Bounds(*(edge * frame.metres_per_unit for edge in edges))


def _read_treetops(path: Path, place: SurveyPlace) -> tuple[np.ndarray, np.ndarray]:
    from canopy.io.vector.features import in_metres, read_as_stored

    file, layer = split_layer(path)
    stored = read_as_stored(file, layer, prefer=("treetops",))
    if stored.empty:
        raise InputError(f"{path} has no rows. Give one point a tree for --treetops.")
    numbered = stored[[stored.geometry.name]].assign(row=np.arange(1, len(stored) + 1))
    tops, _ = in_metres(numbered, place.frame, file, place)
    if not (tops.geom_type == "Point").all():
        raise InputError(f"{path} is not a list of points. Give one point a tree for --treetops.")
    return np.column_stack([tops.geometry.x, tops.geometry.y]), tops["row"].to_numpy()
