"""A job: a request with its settings loaded, and its sources, masks and treetops opened."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import chain
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import shapely

from canopy.coordinates import SurveyCrs, in_degrees, map_frame, wanted_frame
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.options import flattened
from canopy.files.locations import archive_of, local_path
from canopy.files.paths import PathLike, split_layer
from canopy.io.points import PointSurvey, open_points
from canopy.io.raster.access import RASTER_SUFFIXES, data_file, open_checked
from canopy.io.raster.file import RasterFile, check_raster, inspect_raster
from canopy.io.raster.mosaic import (
    ChmMosaic,
    ImageMosaic,
    Mosaic,
    SurfaceMosaic,
    TerrainMosaic,
    open_chms,
    open_images,
    open_surfaces,
    open_terrain,
)
from canopy.io.raster.resample import highest, polygon_labels
from canopy.kernels.runtime import in_threads
from canopy.lidar.lidar_options import LidarOptions
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import (
    Settings,
    SurveyOptions,
    class_name,
    code_digest,
    is_users_own,
    load_settings,
)
from canopy.survey.workspace import Identity

_VECTOR_SUFFIXES = {".gpkg", ".shp", ".zip", ".gdb", ".sqlite", ".fgb", ".parquet", ".geoparquet"}
_VECTOR_SUFFIXES |= {".geojson", ".json", ".kml", ".kmz", ".gpx", ".gml", ".csv", ".tsv", ".tab"}

_FLAGS = {"min_height_m": "--min-height", "z_unit": "--z-unit", "bands": "--bands"}
_FLAGS |= {"lidar.ground": "--ground", "pixel_size_m": "--pixel-size"}

# In the order in which they give a survey its frame.
RASTER_KINDS = ("chm", "dsm", "image", "dem")


class Mask(Protocol):
    def read(self, grid: Grid) -> np.ndarray:
        """True in the cells that the mask covers."""

    def rectangles(self, frame: CrsAndUnits) -> list[Bounds]:
        """One around each polygon, so that the land between scattered ones can be passed over."""


@dataclass(frozen=True)
class _Polygons:
    """Covers the cells whose centres lie inside. The file is read once for each frame."""

    path: Path
    beside: SurveyCrs | None = None
    _indexes: dict[CrsAndUnits | None, Any] = field(default_factory=dict, repr=False, compare=False)

    def read(self, grid: Grid) -> np.ndarray:
        index = self.index(grid.frame)
        return polygon_labels(index.geometries[index.query(shapely.box(*grid.bounds))], grid) > 0

    def rectangles(self, frame: CrsAndUnits) -> list[Bounds]:
        return [Bounds(*polygon.bounds) for polygon in self.index(frame).geometries]

    def index(self, frame: CrsAndUnits | None) -> Any:
        from canopy.io.vector.features import read_vector

        if frame not in self._indexes:
            features, _ = read_vector(self.path, frame, prefer=(), beside=self.beside)
            parts = shapely.get_parts(features.geometry.to_numpy())
            polygons = parts[shapely.area(parts) > 0]
            if not len(polygons):
                raise InputError(f"{self.path} has no polygons. A mask is polygons or a raster.")
            self._indexes[frame] = shapely.STRtree(polygons)
        return self._indexes[frame]


@dataclass(frozen=True)
class _Pixels:
    """Covers the cells in which any pixel of the first band is above zero."""

    file: RasterFile

    def read(self, grid: Grid) -> np.ndarray:
        covered = np.zeros(grid.shape, np.bool_)
        for piece in highest(self.file, grid):
            covered[piece.grid.slices_in(grid)] = piece.values[0] > 0
        return covered

    def rectangles(self, frame: CrsAndUnits) -> list[Bounds]:
        return [self.file.bounds(frame, part) for part in self.file.parts]


def open_mask(path: PathLike, beside: SurveyCrs | None = None) -> Mask:
    """Open and check a mask. The vector libraries load only now, as most runs have none."""
    path = Path(path)
    if path.suffix.lower().partition(":")[0] in _VECTOR_SUFFIXES:
        polygons = _Polygons(path.absolute(), beside)
        polygons.index(beside.frame if beside else None)
        return polygons

    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the current folder.")
    path = data_file(path).absolute()
    return _Pixels(inspect_raster(path, _assumed_crs(path, beside)))


def _assumed_crs(path: Path, beside: SurveyCrs | None) -> str | None:
    if beside is None or not beside.is_reprojected:
        return None
    with open_checked(path) as dataset:
        if dataset.crs:
            return None
        (west, east), (south, north) = sorted(dataset.bounds[::2]), sorted(dataset.bounds[1::2])
    return beside.frame_for(path, Bounds(west, south, east, north)).wkt


@dataclass(frozen=True)
class Sources:
    """The inputs of one survey. Heights decide its frame, and a DSM is among the `chms`."""

    points: PointSurvey | None
    chms: ChmMosaic | None
    images: ImageMosaic | None
    terrain: TerrainMosaic | None = None

    @property
    def frame(self) -> CrsAndUnits:
        return next(source.frame for source in (self.points, self.chms, self.images) if source)

    @cached_property
    def place(self) -> SurveyCrs:
        """From the layer that gives the survey its frame."""
        if self.points is not None:
            frames = Counter(source.own_frame for source in self.points.sources)
            own = max(frames, key=lambda f: (bool(f.wkt), not in_degrees(f), frames[f]))
            extents = list(filter(None, (source.claimed_bounds for source in self.points.sources)))
        else:
            mosaic = self.chms or self.images
            assert mosaic is not None
            own, extents = mosaic.own_frame, mosaic.footprints()
        return SurveyCrs(own, self.frame, reduce(Bounds.union, extents) if extents else None)

    @property
    def is_fused(self) -> bool:
        return self.images is not None and (self.points or self.chms) is not None

    def in_frame(self, frame: CrsAndUnits) -> "Sources":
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
        return open_chms(
            names, crs, z_unit, pixel_m, skip_bad, options.nodata_is_ground, repair=True
        )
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


def open_guidance(request: Request, place: SurveyCrs) -> Guidance:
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


def _rectangle(edges: Sequence[float], frame: CrsAndUnits) -> Bounds:
    is_whole = len(edges) == 4 and np.isfinite(edges).all()
    if not (is_whole and edges[0] < edges[2] and edges[1] < edges[3]):
        raise InputError(
            f"--bounds {','.join(map(str, edges))} is no rectangle. "
            "Give WEST,SOUTH,EAST,NORTH in the survey's coordinates, or in those of --to-crs."
        )
    return Bounds(*(edge * frame.metres_per_unit for edge in edges))


def _read_treetops(path: Path, place: SurveyCrs) -> tuple[np.ndarray, np.ndarray]:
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
    lidar = LidarOptions()
    if settings.survey.as_published and has_chm and "lidar" in settings.method.published:
        lidar = lidar.updated(settings.method.published["lidar"])
        warn("Your heights are used as they are. The paper's own ground and CHM need points.")
    usual = flattened(usual | {"lidar": lidar.to_mapping()})
    for name, value in flattened(settings.survey.to_mapping()).items():
        idle = (
            why for start, (acts, why) in conditions.items() if name.startswith(start) and not acts
        )
        if name == "lidar.max_file_offset_m" and has_chm:
            continue  # Overlapping rasters are held to it too.
        if value != usual[name] and (why := next(idle, None)):
            warn(f"{_FLAGS.get(name, name)} is {value}, but does nothing {why}.")


@dataclass(frozen=True)
class Job:
    """A request, with its inputs opened and its settings loaded."""

    request: Request
    sources: Sources
    guidance: Guidance
    settings: Settings

    @classmethod
    def open(cls, request: Request) -> Self:
        settings = request.load_settings()
        warn_of_idle_settings(request, settings)
        if settings.method.lidar and request.points is None:
            raise InputError(
                f"The method '{settings.method.name}' makes its own ground and CHM, so it needs a "
                "point cloud. For a CHM, give --method chen."
            )
        local_path(str(getattr(settings.method, "model", "")))  # It may come as a setting.
        settings = settings.with_method(settings.method.pinned())
        sources = open_sources(request, settings.survey)
        guidance = open_guidance(request, sources.place)
        # A part of a very wide survey may lie where a unit has another length than at its centre.
        if (
            guidance.bounds
            and (near := map_frame(sources.frame, [guidance.bounds])) != sources.frame
        ):
            sources = sources.in_frame(near)
            guidance = open_guidance(request, sources.place)
        if request.training is not None:
            from canopy.mapping.trained_mask import with_trained_mask

            settings = with_trained_mask(settings, sources, Path(request.training))
        return cls(request, sources, guidance, settings)

    @property
    def inputs(self) -> dict[str, list[Path]]:
        return self.sources.paths | {name: [path] for name, path in self.request.files.items()}

    @property
    def input_paths(self) -> list[Path]:
        """Every file that was named, even those that could not be read."""
        return [*chain.from_iterable(self.inputs.values()), *self.sources.unreadable]

    @property
    def read_by_workers(self) -> list[Path]:
        """The rest travels with the tasks."""
        model = getattr(self.settings.method, "model", None)
        masks = (self.request.files.get(name) for name in ("mask", "exclude", "area"))
        named = [
            *chain.from_iterable(self.sources.paths.values()),
            *(m.absolute() for m in masks if m and m.suffix.lower() in RASTER_SUFFIXES),
            *([Path(model)] if model else []),
        ]
        return [archive_of(path) or path for path in named]

    @property
    def identity(self) -> Identity:
        return self.identity_with(self.settings.to_mapping())

    def identity_with(self, settings: dict[str, Any]) -> Identity:
        request = self.request
        asked: dict[str, Any] = {"bounds": self.guidance.bounds, "formats": request.export_formats}
        asked |= {"write_points": False} | request.switches  # Version 1 names it even when off.
        asked |= request.choices | ({"refresh": True} if request.refresh else {})
        if is_users_own(method := self.settings.method):
            asked |= {"method's class": class_name(method), "method's code": code_digest(method)}
        asked |= {f"{name} file": str(path.resolve()) for name, path in request.files.items()}
        paths = chain.from_iterable(self.inputs.values())
        return Identity.of(settings | asked, paths, self.sources.unreadable)
