"""The whole of `canopy info` in one call."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any, Literal

from canopy.coordinates.crs import convert_bounds, crs_from_user, describe, metres_per, same_place
from canopy.coordinates.map_frame import wanted_frame
from canopy.core.grid import Bounds, describe_bounds
from canopy.files.paths import PathLike
from canopy.inspection.findings import Findings
from canopy.inspection.forecast import forecast
from canopy.inspection.input_kinds import Sorted, sort_inputs
from canopy.inspection.input_layer import Facts, Layer, cover, overlap_m2
from canopy.inspection.point_facts import describe_points
from canopy.inspection.raster_facts import describe_rasters
from canopy.mapping.inputs import RASTER_KINDS
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import Settings
from canopy.survey.staged_run import Progress

FORMAT_VERSION = 1
_TITLES = {"points": "point clouds", "chm": "CHMs", "dsm": "DSMs", "image": "images", "dem": "DEMs"}
_SLIVER = 0.01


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
    found: Sorted, request: Request, settings: Settings, quick: bool, progress: Progress | None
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
    _judge_together(layers, findings)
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


def _note_guesses(found: Sorted, findings: Findings) -> None:
    for path in found.guessed:
        kind = next(kind for kind, paths in found.rasters.items() if path in paths)
        taken = "an image" if kind == "image" else f"a {kind.upper()}"
        findings.add(
            "note",
            f"{path} has one band, and is taken as {taken}. If so, give it with --{kind}, or else "
            f"with one of {', '.join(f'--{other}' for other in RASTER_KINDS if other != kind)}.",
        )


def _judge_together(layers: dict[str, Layer], findings: Findings) -> None:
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
        _judge_fusion(heights, layers["image"], findings)


def _judge_fusion(heights: Layer, image: Layer, findings: Findings) -> None:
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
