"""The whole of `canopy info` in one call."""

import os
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import count
from pathlib import Path
from typing import Any, Literal, cast

from canopy.coordinates.crs import convert_bounds, crs_from_user, describe, metres_per, same_place
from canopy.coordinates.map_frame import wanted_frame, warn_if_distorted
from canopy.core.errors import InputError, collecting_warnings
from canopy.core.grid import Bounds, describe_bounds
from canopy.files.locations import as_path, is_file, open_binary
from canopy.files.paths import PathLike, find_files
from canopy.inspection.findings import Facts, Findings, Layer, cover, overlap_m2
from canopy.inspection.point_facts import describe_points
from canopy.inspection.raster_facts import describe_rasters
from canopy.io.points import PointSurvey, find_point_files
from canopy.io.raster.access import RASTER_SUFFIXES, data_file, open_checked
from canopy.io.raster.band_files import named_bands
from canopy.io.raster.elevations import SurfaceMosaic, TerrainMosaic
from canopy.io.raster.file import inspect_raster
from canopy.lidar.lidar_plan import LidarPlan
from canopy.lidar.noise_filter import describe_left_out
from canopy.mapping.inputs import RASTER_KINDS
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import Settings, SurveyOptions, warn_if_growth_too_low
from canopy.mapping.stages.compare_files import compare_rasters
from canopy.mapping.stages.model_heights import check_surfaces, clean_returns, model_heights
from canopy.survey.staged_run import Progress, Run
from canopy.survey.tiling import Footprint
from canopy.survey.worker_pool import Pool

FORMAT_VERSION = 1
_TITLES = {"points": "point clouds", "chm": "CHMs", "dsm": "DSMs", "image": "images", "dem": "DEMs"}
_SLIVER = 0.01


@dataclass
class SortedInputs:
    """`guessed` are the one-band rasters, whose kind only the user knows for sure."""

    points: list[Path] = field(default_factory=list)
    rasters: dict[str, list[Path]] = field(default_factory=dict)
    guessed: list[Path] = field(default_factory=list)

    @property
    def paths(self) -> list[Path]:
        return [*self.points, *(path for paths in self.rasters.values() for path in paths)]


def sort_inputs(inputs: Paths | None, **rasters: Paths | None) -> SortedInputs:
    """`rasters` are those whose kind the user gave."""
    found = SortedInputs(rasters={kind: _rasters(names, kind) for kind, names in rasters.items()})
    seen = {path.resolve() for path in found.paths}
    names = [inputs] if isinstance(inputs, str | os.PathLike) else inputs or []
    for name in map(as_path, names):
        for path in _files(name):
            if path.resolve() not in seen:
                seen.add(path.resolve())
                _place(path, found)
    _place_by_names(found)
    if not found.paths:
        raise InputError("There is nothing to describe. Give a file, a folder or a quoted glob.")
    return found


def _rasters(names: Paths | None, kind: str) -> list[Path]:
    title = "images" if kind == "image" else "rasters"
    paths = [] if names is None else find_files(names, RASTER_SUFFIXES, title, as_named=True)
    return _data_files(paths)


def _data_files(paths: list[Path]) -> list[Path]:
    """An ENVI raster once, whether by its header or its data."""
    files = []
    for path in paths:
        with suppress(InputError):
            path = data_file(path)
        files.append(path)
    return list(dict.fromkeys(files))


def _files(name: Path) -> list[Path]:
    """Subfolders count only if the top has neither points nor rasters."""
    kind = "point clouds (.las, .laz) or rasters"
    finders: list[Callable[..., list[Path]]] = [
        partial(find_point_files, name),
        partial(find_files, name, RASTER_SUFFIXES, kind, as_named=True),
    ]
    files, faults = [], []
    for descend in False, True:
        for find in finders:
            try:
                files += find(descend=descend)
            except InputError as error:
                faults.append(error)
        if files:
            return _data_files(files)
    raise faults[-1]


def _place(path: Path, found: SortedInputs) -> None:
    if not _is_raster(path):
        found.points.append(path)
        return
    is_heights = False
    # A raster that does not open is reported among the images.
    with suppress(InputError), open_checked(path) as dataset:
        if dataset.count == 1:
            found.guessed.append(path)
            is_heights = not dataset.dtypes[0].startswith("uint")
    found.rasters["chm" if is_heights else "image"].append(path)


def _place_by_names(found: SortedInputs) -> None:
    """Files that are named as bands, or as a DSM and its DEM, are no CHMs."""

    def move(paths: list[Path], kind: str) -> None:
        for each in found.rasters.values():
            each[:] = [path for path in each if path not in paths]
        found.rasters[kind] += paths

    def called(*words: str) -> list[Path]:
        return [p for p in found.guessed if {*words} & {*re.findall("[a-z]+", p.stem.lower())}]

    dems, dsms = called("dem", "dtm"), called("dsm")
    if dsms and (dems or found.rasters["dem"]) and not found.points:
        move(dsms, "dsm")
    if found.points or found.rasters["dsm"]:
        move(dems, "dem")
    files = []
    for path in (path for path in found.guessed if len(found.guessed) > 1):
        with suppress(InputError), collecting_warnings():
            files.append(inspect_raster(path))
    move(bands := named_bands(files), "image")
    found.guessed = [path for path in found.guessed if path not in bands]


def _is_raster(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".asc":  # an ASCII grid, or lines of points
        with suppress(OSError, InputError), open_binary(path) as file:
            return b"ncols" in file.read(200).lower()
    has_header = any(is_file(Path(f"{stem}.hdr")) for stem in (path, path.with_suffix("")))
    return suffix in RASTER_SUFFIXES or (has_header and suffix not in (".las", ".laz"))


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
            warn_if_growth_too_low(heights_m[1], options.min_height_m)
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
    request = Request.of(locals(), but=["inputs", "quick"])
    found = sort_inputs(inputs, **{kind: getattr(request, kind) for kind in RASTER_KINDS})
    kinds = {"points": found.points, **found.rasters}
    sorted_paths: dict[str, Any] = {kind: paths or None for kind, paths in kinds.items()}
    request = replace(request, **sorted_paths)
    request.require_terrain_fits()
    chosen = request.load_settings()
    # A mistyped option is bad usage, and no fault of each file.
    if chosen.survey.crs is not None:
        crs_from_user(chosen.survey.crs)
    if chosen.survey.z_unit is not None:
        metres_per(chosen.survey.z_unit)
    return _described(found, request, chosen, quick, progress)


def _described(
    found: SortedInputs,
    request: Request,
    settings: Settings,
    quick: bool,
    progress: Progress | None,
) -> Facts:
    findings, done, steps = Findings(found.paths), count(1), len(found.paths) + 1

    def advance() -> None:
        if progress is not None:
            progress("inspect", next(done) / steps)

    survey, layers, files = None, dict[str, Layer](), list[Facts]()
    how = settings.survey, findings, quick, advance
    wanted = wanted_frame(request.to_crs)
    if found.points and (described := describe_points(found.points, wanted, *how)):
        survey, layers["points"], files = described
    for kind, paths in found.rasters.items():
        layer, more = describe_rasters(kind, paths, request, not layers, *how)
        files += more
        if layer is not None:
            layers[kind] = layer
    _note_guesses(found, findings)
    _check_together(layers, findings)
    plan = None
    if not findings.has_errors:
        with findings.watching():
            plan = forecast(layers, None if quick else survey, settings)
    kinds = [file["kind"] for file in files]
    return {
        "version": FORMAT_VERSION,
        "files": files,
        "survey": {kind: layer.summary(kinds.count(kind)) for kind, layer in layers.items()},
        "findings": findings.listed(),
        "plan": plan,
    }


def _note_guesses(found: SortedInputs, findings: Findings) -> None:
    for path in found.guessed:
        kind = next(kind for kind, paths in found.rasters.items() if path in paths)
        taken = "an image" if kind == "image" else f"a {kind.upper()}"
        findings.add(
            "note",
            f"{path} has one band, and is taken as {taken}. If so, give it with --{kind}, or else "
            f"with one of {', '.join(f'--{other}' for other in RASTER_KINDS if other != kind)}.",
        )


def _check_together(layers: dict[str, Layer], findings: Findings) -> None:
    for kind, layer in layers.items():
        whole_m2 = cover(layer.extents).area
        if whole_m2 and (share := overlap_m2(layer.extents) / whole_m2) > _SLIVER:
            findings.add(
                "note",
                f"The {_TITLES[kind]} overlap, by {share:.0%} of their extent. They are mapped as "
                "one survey, with no tree twice. If they are of different years, run each alone.",
            )
    kinds = [kind for kind in ("points", "chm", "dsm") if kind in layers]
    if len(kinds) > 1:
        first, second = (_TITLES[kind] for kind in kinds[:2])
        findings.add(
            "note",
            f"Both {first} and {second} give heights, so the plan is for the {first} alone. "
            "Give canopy crowns one of the two.",
        )
    heights = layers[kinds[0]] if kinds else None
    if heights and heights.extents and "image" in layers:
        _check_fusion(heights, layers["image"], findings)


def _check_fusion(heights: Layer, image: Layer, findings: Findings) -> None:
    frame = heights.frame
    if image.frame.wkt != frame.wkt and not same_place(image.frame, frame):
        findings.add(
            "note",
            f"The images are reprojected to the CRS of the heights, {describe(frame)}. "
            "If either CRS is wrong, give the true one with --crs.",
        )
    with findings.watching():
        moved = [convert_bounds(extent, image.frame, frame) for extent in image.extents]
        imaged, surveyed = cover(moved), cover(heights.extents)
        if not (shared_m2 := imaged.intersection(surveyed).area):
            spans = (describe_bounds(Bounds(*area.bounds), frame) for area in (imaged, surveyed))
            findings.add(
                "error",
                "The images ({}) do not overlap the heights ({}). ".format(*spans)
                + "Check that both show the same place, and that their CRSs are right.",
            )
        elif (share := shared_m2 / surveyed.area) < 1 - _SLIVER:
            findings.add(
                "note",
                f"The images cover {share:.0%} of the heights, and the rest is mapped from heights "
                "alone. To keep to the imaged part, use --bounds or --area.",
            )
