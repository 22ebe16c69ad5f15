"""`canopy info`: open the inputs and take a run's first stages, to tell what they find.

An error stops a run, a warning may spoil it, and a note is dealt with.
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, Literal, TypeVar, cast, get_args

import shapely

from canopy.coordinates import (
    convert_bounds,
    crs_from_user,
    describe,
    epsg_code,
    in_degrees,
    map_unit_name,
    metres_per,
    unit_name,
    wanted_frame,
    warn_if_distorted,
)
from canopy.core.errors import InputError, collecting_warnings
from canopy.core.grid import Bounds, CrsAndUnits, describe_bounds
from canopy.files.paths import PathLike
from canopy.io.input_kinds import SortedInputs, sort_inputs
from canopy.io.points import PointSource, PointSurvey, open_points
from canopy.io.raster.file import RasterFile, check_raster
from canopy.io.raster.height_file import sample_m
from canopy.io.raster.image_file import ImageFile
from canopy.io.raster.mosaic import ImageMosaic, Mosaic, SurfaceMosaic, TerrainMosaic
from canopy.lidar.noise_filter import describe_left_out
from canopy.lidar.returns import TERRAIN_CELL_M
from canopy.lidar.tally import PointTally
from canopy.mapping.inputs import RASTER_KINDS, open_rasters
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import Settings, warn_if_growth_too_low
from canopy.mapping.stages.compare_files import check_surfaces, compare_rasters
from canopy.mapping.stages.model_heights import clean_returns, model_heights
from canopy.mapping.stages.read_returns import named_parts, read_returns
from canopy.survey.staged_run import Pool, Progress, Run
from canopy.survey.tiling import Footprint
from canopy.survey.workspace import READING

Grade = Literal["error", "warning", "note"]
Facts = dict[str, Any]
Opened = TypeVar("Opened", PointSurvey, Mosaic)

FORMAT_VERSION = 1
_TITLES = {"points": "point clouds", "chm": "CHMs", "dsm": "DSMs", "image": "images", "dem": "DEMs"}
_SLIVER = 0.01
_KEY_POINT_CLASS = 8
_MOST_MODELLED_POINTS = 20_000_000


def describe_inputs(
    inputs: Paths | None = None,
    *,
    chm: Paths | None = None,
    dsm: Paths | None = None,
    dem: Paths | None = None,
    image: Paths | None = None,
    method: str | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    resolution_m: float | None = None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None = None,
    bands: str | None = None,
    crs: str | None = None,
    to_crs: str | None = None,
    z_unit: str | None = None,
    dem_z_unit: str | None = None,
    pixel_size_m: float | None = None,
    quick: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Check inputs and forecast a run, as `canopy info` does.

    A bad file is a finding, not an exception.

    Parameters
    ----------
    inputs
        Files, folders or globs of any kind, which are sorted by what they hold.
    chm, dsm, dem, image
        Files, folders or globs that are known to be of this kind.
    method
        The name of the method to plan for.
    preset
        `savanna`, `conifer`, `broadleaf` or `regeneration`.
    config
        A TOML file of settings.
    settings
        Settings in the shape of that file. They override it.
    resolution_m
        The cell size. By default, one that suits the density or the pixels.
    ground
        The source of the terrain: `auto`, `filter`, `existing` for the ground class, or
        `normalized` for heights that are above the ground already.
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1. By default, as the
        file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    to_crs
        The CRS to reproject to and map in. By default the inputs' own, or else UTM.
    z_unit
        The unit of heights, whatever the files say: `m`, `dm`, `cm`, `mm`, `ft` or `us-ft`.
    dem_z_unit
        The same for the DEM alone.
    pixel_size_m
        The pixel size of a raster with no georeference.
    quick
        Read only the headers of point clouds.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    dict
        What `canopy info --json` prints: `files`, `survey`, `findings` and `plan`.

    Examples
    --------
    >>> import canopy
    >>> facts = canopy.describe_inputs("sample_data/savanna.laz", quick=True)
    >>> len(facts["files"])
    1
    """
    request = Request(
        chm=chm,
        dsm=dsm,
        dem=dem,
        image=image,
        method=method,
        preset=preset,
        config=config,
        settings=settings,
        resolution_m=resolution_m,
        ground=ground,
        bands=bands,
        crs=crs,
        to_crs=to_crs,
        z_unit=z_unit,
        dem_z_unit=dem_z_unit,
        pixel_size_m=pixel_size_m,
        progress=progress,
    )
    found = sort_inputs(inputs, **{kind: getattr(request, kind) for kind in RASTER_KINDS})
    kinds = {"points": found.points, **found.rasters}
    sorted_paths: dict[str, Any] = {kind: paths or None for kind, paths in kinds.items()}
    request = replace(request, **sorted_paths, skip_bad=True)
    request.require_terrain_fits()
    chosen = request.load_settings()
    # A mistyped option is bad usage, and no fault of each file.
    if chosen.survey.crs is not None:
        crs_from_user(chosen.survey.crs)
    if chosen.survey.z_unit is not None:
        metres_per(chosen.survey.z_unit)
    with (
        tempfile.TemporaryDirectory(prefix="canopy-") as scratch,
        Pool(Path(scratch), 1, None) as pool,
    ):
        run = Run(Path(scratch), pool, {READING: len(found.points), "inspect": 1}, progress)
        return _Inspection(request, chosen, quick, run, _Findings(found.paths)).of(found)


class _Findings:
    """Messages that differ only in their file become one finding, so a survey's list is short."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._names = {str(path) for path in paths}
        self._alike: dict[tuple[Grade, str], dict[str, str]] = {}

    @property
    def has_errors(self) -> bool:
        return any(grade == "error" for grade, _ in self._alike)

    def add(self, grade: Grade, message: str) -> None:
        name = self._file_named(message)
        self._alike.setdefault((grade, message.removeprefix(name)), {})[name] = message

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Keep the block's warnings, and the input error that ends it, as findings."""
        with collecting_warnings() as messages:
            try:
                yield
            except InputError as error:
                self.add("error", str(error))
        for message in messages:
            if not message.startswith("Skipped: "):  # That fault is listed as an error.
                self.add("warning", message)

    def listed(self) -> list[dict[str, Any]]:
        """The gravest first."""
        return [
            {"grade": grade, "message": next(iter(by.values())), "files": list(filter(None, by))}
            for wanted in get_args(Grade)
            for (grade, _), by in self._alike.items()
            if grade == wanted
        ]

    def _file_named(self, message: str) -> str:
        starts = (message[:end] for end, letter in enumerate(message) if letter in " ,")
        return max((start for start in starts if start in self._names), key=len, default="")


@dataclass(frozen=True)
class _Layer:
    """All the readable files of one kind. `extents` are in metres of its frame."""

    source: PointSurvey | Mosaic
    extents: list[Bounds]
    facts: Facts

    @property
    def land(self) -> shapely.Geometry:
        return shapely.union_all([shapely.box(*extent) for extent in self.extents])

    @property
    def overlap_m2(self) -> float:
        return max(sum(shapely.box(*extent).area for extent in self.extents) - self.land.area, 0.0)


@dataclass
class _Inspection:
    request: Request
    settings: Settings
    quick: bool
    run: Run
    findings: _Findings
    files: list[Facts] = field(default_factory=list)
    layers: dict[str, _Layer] = field(default_factory=dict)

    def of(self, found: SortedInputs) -> Facts:
        wanted, plan = wanted_frame(self.request.to_crs), None
        self._add_points(found.points, wanted)
        for kind, paths in found.rasters.items():
            self._add_rasters(kind, paths, wanted)
            taken = "an image" if kind == "image" else f"a {kind.upper()}"
            others = ", ".join(f"--{other}" for other in RASTER_KINDS if other != kind)
            for path in filter(found.guessed.__contains__, paths):
                self._note(
                    f"{path} has one band, and is taken as {taken}. If so, give it with --{kind}, "
                    f"or else with one of {others}."
                )
        self._check_together()
        if not self.findings.has_errors:
            with self.findings.watching():
                plan = self._plan()
        self.run.advance("inspect", 1.0)
        counts = Counter(file["kind"] for file in self.files)
        survey = {
            kind: {"file_count": counts[kind], **_place(layer.source.frame, layer.extents)}
            | {"overlap_m2": round(layer.overlap_m2, 1), **layer.facts}
            for kind, layer in self.layers.items()
        }
        listed = {"files": self.files, "survey": survey, "findings": self.findings.listed()}
        return {"version": FORMAT_VERSION, **listed, "plan": plan}

    def _note(self, message: str) -> None:
        self.findings.add("note", message)

    def _opened(
        self, open_files: Callable[[list[Path]], Opened], paths: list[Path]
    ) -> list[Opened]:
        """The files together or, where that fails, one by one, so that each is heard of."""
        opened = []
        for group in [paths, *([path] for path in paths)] if paths else ():
            with self.findings.watching():
                opened.append(open_files(group))
                for fault in opened[-1].unreadable.values():
                    self.findings.add("error", fault)
                if group is paths:
                    break
        return opened

    def _add_points(self, paths: list[Path], wanted: CrsAndUnits | None) -> None:
        options = self.settings.survey
        stated: Facts = {"crs": options.crs, "z_unit": options.z_unit, "wanted": wanted}
        for survey in self._opened(partial(open_points, **stated, skip_bad=True), paths):
            tallies = {source.path: _from_header(source) for source in survey.sources}
            if not self.quick:
                with self.findings.watching():
                    parts = named_parts(survey)
                    returns = read_returns(self.run, parts, survey.frame, options, None, True)
                    for fault in returns.gaps.values():
                        self.findings.add("error", fault)
                    tallies = returns.tallies
            for source in (source for source in survey.sources if source.path in tallies):
                tally, own = tallies[source.path], source.own_frame
                extents = [convert_bounds(tally.extent, source.frame, own)] if tally.extent else []
                self.files.append(
                    {
                        "path": str(source.path),
                        "kind": "points",
                        "format": source.reader.format_name,
                    }
                    | _place(own, extents)
                    | _point_facts(tally, self.quick)
                )
                if not source.point_count:
                    empty = (
                        f"{source.path} holds no points, so it shows no trees. Check its export."
                    )
                    self.findings.add("warning", empty)
            total = PointTally.total(tallies.values())
            extents = [tally.extent for tally in tallies.values() if tally.extent]
            self.layers["points"] = _Layer(survey, extents, _point_facts(total, self.quick))
            if not self.quick:
                self._note_classes(total)

    def _note_classes(self, tally: PointTally) -> None:
        classes, options = Counter(tally.by_code("class")), self.settings.survey.lidar
        if classes[_KEY_POINT_CLASS] and not classes.keys() & options.ground_classes:
            self._note(
                f"No point is in the ground class, but some are in class {_KEY_POINT_CLASS}. If "
                f"that is the ground, use --set 'lidar.ground_classes=[{_KEY_POINT_CLASS}]'."
            )
        noise, withheld = (
            sum(classes[c] for c in options.noise_classes),
            tally.counts.get("withheld", 0),
        )
        if noise or withheld:
            self._note(
                f"Points marked as noise ({noise:,}) or withheld ({withheld:,}) are left out. "
                "If a class is wrong, take it out of lidar.noise_classes."
            )
        if structures := sum(classes[code] for code in options.structure_classes):
            self._note(
                f"Points marked as buildings, wires, towers or bridges ({structures:,}) are not "
                "taken as trees. If a class is wrong, take it out of lidar.structure_classes."
            )
        elif options.keep_structures:
            self._note(
                "No point is marked as a building or a wire, so any that are there may be mapped "
                "as trees. In a built-up area, give their outlines with --exclude."
            )

    def _add_rasters(self, kind: str, paths: list[Path], wanted: CrsAndUnits | None) -> None:
        sound, is_lead = [], not self.layers

        def open_files(paths: list[Path]) -> Mosaic:
            mosaic = open_rasters(kind, paths, self.request, self.settings.survey)
            return mosaic.leading(wanted) if is_lead else mosaic

        for path in paths:
            with self.findings.watching():
                if not self.quick:
                    check_raster(path)
                sound.append(path)
        for mosaic in (opened := self._opened(open_files, sound)):
            if isinstance(mosaic, ImageMosaic):
                files, facts = self._describe_images(mosaic)
            else:
                ends_m = [[z.min(), z.max()] if z.size else [] for z in map(sample_m, mosaic.files)]
                files = [
                    _file_facts(f) | _z_range(z) for f, z in zip(mosaic.files, ends_m, strict=True)
                ]
                facts = _z_range([end for ends in ends_m for end in ends])
            self.files += sorted(({"kind": kind} | file for file in files), key=lambda f: f["path"])
            if len(opened) == 1:
                facts["pixel_m"] = mosaic.pixel_m
                self.layers[kind] = _Layer(mosaic, mosaic.footprints(), facts)
            frame = next(iter(self.layers.values())).source.frame if self.layers else mosaic.frame
            for file in mosaic.files:
                if not file.counted_in(frame).lies_in(frame):
                    self._note(
                        f"{file.path} is reprojected to {describe(frame)}. "
                        "If its CRS is wrong, give the true one with --crs."
                    )

    def _describe_images(self, mosaic: ImageMosaic) -> tuple[list[Facts], Facts]:
        files, names = [], mosaic.images[0].names
        for image in mosaic.images:
            facts, bands = _file_facts(image.file), _band_facts(image)
            for number, path in enumerate(image.file.band_files, 1):
                own = [band | {"from": [1]} for band in bands if number in band["from"]]
                files.append(facts | {"path": str(path), "band_count": 1, "bands": own})
            if image.file.band_files:
                self._note(
                    f"{image.file.path} and the other one-band files of the same land are stacked "
                    f"as {names}. If that is wrong, give --bands."
                )
            else:
                files.append(facts | {"bands": bands})
        if mosaic.bands_assumed:
            self._note(f"The bands are assumed to be {names}. If not, give --bands.")
        return files, {"bands": _band_facts(mosaic.images[0])}

    def _check_together(self) -> None:
        for kind, layer in self.layers.items():
            if layer.overlap_m2 > _SLIVER * (whole_m2 := layer.land.area):
                self._note(
                    f"The {_TITLES[kind]} overlap, by {layer.overlap_m2 / whole_m2:.0%} of their "
                    "extent. They are mapped as one survey, with no tree twice. If they are of "
                    "different years, run each alone."
                )
        kinds = [kind for kind in ("points", "chm", "dsm") if kind in self.layers]
        if len(kinds) > 1:
            first, second = (_TITLES[kind] for kind in kinds[:2])
            self._note(
                f"Both {first} and {second} give heights, so the plan is for the {first} alone. "
                "Give canopy crowns one of the two."
            )
        if kinds and "image" in self.layers and (heights := self.layers[kinds[0]]).extents:
            with self.findings.watching():
                self._check_cover(heights, self.layers["image"])

    def _check_cover(self, heights: _Layer, image: _Layer) -> None:
        frame, surveyed = heights.source.frame, heights.land
        imaged = replace(image, extents=cast(Mosaic, image.source).footprints(frame)).land
        if not (shared_m2 := imaged.intersection(surveyed).area):
            spans = (describe_bounds(Bounds(*area.bounds), frame) for area in (imaged, surveyed))
            raise InputError(
                "The images ({}) do not overlap the heights ({}). ".format(*spans)
                + "Check that both show the same place, and that their CRSs are right."
            )
        if (share := shared_m2 / surveyed.area) < 1 - _SLIVER:
            self._note(
                f"The images cover {share:.0%} of the heights, and the rest is mapped from heights "
                "alone. To keep to the imaged part, use --bounds or --area."
            )

    def _plan(self) -> Facts:
        """What depends on the points is None unless they are read."""
        options, method = self.settings.survey, self.settings.method
        kind, lead = next(iter(self.layers.items()))
        source, frame = lead.source, lead.source.frame
        plan: Facts = {
            "method": method.name,
            "uses": [each for each in self.layers if each in (kind, "image", "dem")],
            "crs": describe(frame),
            "resolution_m": options.resolution_m,
            **dict.fromkeys(("ground", "trial_files", "left_out")),
        }
        if not lead.extents:
            return plan
        warn_if_distorted(frame, whole := reduce(Bounds.union, lead.extents))
        terrain = cast(TerrainMosaic, self.layers["dem"].source) if "dem" in self.layers else None
        for name, mosaic in (kind, source), ("dem", terrain):
            if name != "image" and isinstance(mosaic, Mosaic):
                compare_rasters(name, mosaic, whole, frame, options.lidar.max_file_offset_m)
        if isinstance(source, PointSurvey):
            return plan if self.quick else plan | self._lidar_plan(source, terrain)
        if terrain is not None:
            land = Footprint(tuple(source.stored(frame)), frame)
            check_surfaces(SurfaceMosaic.of(source, terrain), land)
        elif kind == "chm" and (heights_m := lead.facts["sampled_z_range_m"]):
            warn_if_growth_too_low(heights_m[1], options.min_height_m)
        native_m = method.cell_m(source.pixel_m) if kind == "image" else source.pixel_m
        return plan | {"resolution_m": options.resolution_m or native_m}

    def _lidar_plan(self, survey: PointSurvey, terrain: TerrainMosaic | None) -> Facts:
        options, run = self.settings.survey, Run(self.run.folder, self.run.pool, {})
        returns = clean_returns(run, survey, options, None, False)
        land = returns.footprint
        if sum(source.point_count for source in survey.sources) > _MOST_MODELLED_POINTS:
            windows = land.samples(TERRAIN_CELL_M)
            land = replace(land, patches=tuple(window.bounds for window in windows))
        heights = model_heights(run, returns, land, options, terrain)
        return {
            "resolution_m": heights.plan.cell_m,
            "ground": heights.plan.ground,
            "trial_files": len(survey.sources),
            "left_out": describe_left_out(returns.counts + heights.counts, heights.plan.cell_m),
        }


def _place(frame: CrsAndUnits, extents: list[Bounds]) -> Facts:
    """The extent is west, south, east and north, in the CRS's own unit."""
    digits = 8 if in_degrees(frame) else 3
    extent = reduce(Bounds.union, extents) if extents else None
    return {
        "crs": describe(frame),
        "epsg": None if frame.wkt is None else epsg_code(frame.wkt),
        "unit": map_unit_name(frame),
        "z_unit": unit_name(frame.metres_per_z_unit),
        "extent": extent and [round(edge / frame.metres_per_unit, digits) for edge in extent],
    }


def _from_header(source: PointSource) -> PointTally:
    counts = {"points": source.point_count}
    if (extent := source.claimed_bounds) is None:
        return PointTally(counts)
    return PointTally(
        counts, [*extent[:2], 0], [*extent[2:], 0], shapely.box(*extent).area, [extent]
    )


def _point_facts(tally: PointTally, quick: bool) -> Facts:
    counts, area_m2 = Counter(tally.counts), tally.area_m2
    facts: Facts = {"point_count": counts["points"], "area_m2": round(area_m2, 1)}
    facts |= {"points_per_m2": float(f"{counts['points'] / area_m2:.4g}") if area_m2 else None}
    if quick:
        return facts
    z_range_m = [round(ends[2], 3) for ends in (tally.least, tally.greatest)]
    return facts | {
        "pulses_per_m2": tally.pulses_per_m2 or None,
        "z_range_m": z_range_m if counts["points"] else None,
        "returns": {str(code): count for code, count in tally.by_code("return").items()},
        "classes": {str(code): count for code, count in tally.by_code("class").items()},
        "withheld": counts["withheld"],
    }


def _file_facts(file: RasterFile) -> Facts:
    with replace(file, vrt="", band_files=()).opened() as dataset:
        driver = dataset.driver
    return {
        "path": str(file.path),
        "format": f"{driver}, {file.dtype}",
        **_place(file.frame, [file.bounds(file.frame)]),
        "columns": file.cols,
        "rows": file.rows,
        "band_count": len(file.scales),
        "pixel_m": file.pixel_m,
    }


def _z_range(ends_m: list[float]) -> Facts:
    rounded = [round(float(end), 3) for end in ends_m]
    return {"sampled_z_range_m": [min(rounded), max(rounded)] if rounded else None}


def _band_facts(image: ImageFile) -> list[Facts]:
    return [
        {"name": c.band.name, "wavelength_nm": c.band.wavelength_nm, "from": list(c.sources)}
        for c in image.channels
    ]
