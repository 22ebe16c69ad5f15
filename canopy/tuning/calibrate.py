"""`calibrate`: try methods and settings on the referenced plots, and write the best."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import tomli_w

from canopy.core.errors import InputError, deferred_warnings
from canopy.core.method import Method
from canopy.detector.methods import LearnedMethod
from canopy.evaluation.evaluate import warn_if_reference_faulty
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.points import PointInput
from canopy.lidar.crown_size import CrownSizeModel
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.inputs import Job
from canopy.mapping.presets import method_class
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import Settings, load_settings
from canopy.mapping.stages.model_heights import READING_SHARES
from canopy.mapping.user_trees import Layer, name_of
from canopy.survey.staged_run import Pool, Progress, Run
from canopy.tuning.pictures import draw_chen_grid, draw_sigma_sweep
from canopy.tuning.reference_plots import Plots, grid_plots
from canopy.tuning.settings_search import Calibration, plan_trials, run_trials, sized

_SHARES = READING_SHARES | {"heights": 8.0, "sample": 1.6, "search": 80.0}
_HEIGHT_RIVALS = ("adaptive", "chen", "dalponte", "silva")
_IMAGE_RIVALS = ("optical", "smoothed", "pdm", "valley")
# Facts about the calibration files themselves, which other surveys need not share.
_NOT_CARRIED = ("crs", "z_unit", "pixel_size_m", "tile_size_m")


def calibrate(
    points: PointInput | None = None,
    *,
    reference: Layer,
    out: PathLike,
    chm: Paths | None = None,
    dsm: Paths | None = None,
    dem: Paths | None = None,
    image: Paths | None = None,
    area: Layer | None = None,
    method: str | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    resolution_m: float | None = None,
    min_height_m: float | None = None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None = None,
    bands: str | None = None,
    crs: str | None = None,
    to_crs: str | None = None,
    z_unit: str | None = None,
    dem_z_unit: str | None = None,
    pixel_size_m: float | None = None,
    sweeps: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Calibration:
    """Write the settings that best match reference crowns or stems, as `canopy calibrate` does.

    Parameters
    ----------
    points, chm, dsm, dem, image
        The data over the reference trees, as for `map_trees`.
    reference
        True crowns, boxes or stems: a vector file, a table or a GeoDataFrame.
    out
        The settings file to write, for `map_trees(config=)`. It ends in .toml.
    area
        The polygons in which mapped trees count. By default, around the reference's plots.
    method
        Search the settings of this method alone. By default, several methods are tried.
    preset, config
        Where the search starts, as for `map_trees`.
    settings
        Settings in the shape of a config file, which are held fixed.
    sweeps
        Also draw F1 against Chen's alpha and h, and against the smoothing.
    resolution_m, min_height_m, ground, bands, crs, to_crs, z_unit, dem_z_unit, pixel_size_m
        How the data is read, as for `map_trees`.
    workers
        The number of cores to use. By default, all.
    overwrite
        Whether earlier results may be replaced. An input never is.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    Calibration
        The chosen method, its scores, and the files that were written.

    Examples
    --------
    >>> import canopy
    >>> cloud, trees = "sample_data/savanna.laz", "sample_data/savanna_trees.gpkg"
    >>> best = canopy.calibrate(cloud, reference=trees, method="chm-maxima", out="site.toml")
    >>> result = canopy.map_trees(cloud, config="site.toml", out="calibrated")
    """
    request = Request(
        points=points,
        chm=chm,
        dsm=dsm,
        dem=dem,
        image=image,
        method=method,
        preset=preset,
        config=config,
        settings=settings,
        resolution_m=resolution_m,
        min_height_m=min_height_m,
        ground=ground,
        bands=bands,
        crs=crs,
        to_crs=to_crs,
        z_unit=z_unit,
        dem_z_unit=dem_z_unit,
        pixel_size_m=pixel_size_m,
        workers=workers,
        overwrite=overwrite,
        progress=progress,
    )
    request.require_mappable()
    out = Path(out)
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out} is no name for a settings file. End it in .toml.")
    pictures = _sweep_files(out, request.has["has_heights"]) if sweeps else []
    with deferred_warnings(), tempfile.TemporaryDirectory(prefix="canopy-") as scratch:
        job, changes = Job.open(request), request.changes
        start = job.settings
        layers = [name_of(layer, "reference") for layer in (reference, area) if layer is not None]
        check_overwrite([out, *pictures], [*job.input_paths, *layers], overwrite)
        is_named = changes["method"].get("name", "auto") != "auto"
        rivals = [] if is_named else _rivals(start, request.has)
        trials = plan_trials(start.method, changes["method"], rivals)
        with Pool(Path(scratch), workers, None) as pool:
            run = Run(Path(scratch), pool, _SHARES, progress)
            plots = grid_plots(run, job, reference, area)
            path = name_of(reference, "reference")
            warn_if_reference_faulty(plots.reference, plots.found_at_start, path)
            with run.stage("search"):
                result = run_trials(run, plots, trials)
            if result.fitted_f1 == 0:
                raise InputError(
                    f"No settings match the trees of {path}. Check its positions and heights "
                    "with `canopy evaluate --map`, and --min-height."
                )
            if pictures:
                _draw_sweeps(pictures, plots, result.crown_size)
        _write_settings(out, replace(start, method=result.method), result)
    return replace(result, files=(out, *pictures))


def _rivals(start: Settings, has: Mapping[str, bool]) -> list[Method]:
    names = _HEIGHT_RIVALS if has["has_heights"] else _IMAGE_RIVALS
    layers = ({"method": name, "preset": start.preset} for name in names)
    rivals = [load_settings(None, layer, **has).method for layer in layers]
    if not isinstance(own := start.method, LearnedMethod):
        return rivals
    effort = {"fast": own.fast, "flips": own.flips}
    return [each.updated(effort) if isinstance(each, LearnedMethod) else each for each in rivals]


def _sweep_files(out: Path, has_heights: bool) -> list[Path]:
    names = ("sigma", "alpha_h") if has_heights else ("sigma",)
    return [out.with_name(f"{out.stem}_{name}.png") for name in names]


def _draw_sweeps(pictures: Sequence[Path], plots: Plots, model: CrownSizeModel | None) -> None:
    draw_sigma_sweep(pictures[0], plots, method_class("smoothed")())
    for path in pictures[1:]:
        draw_chen_grid(path, plots, sized(method_class("chen")(), model))


def _write_settings(path: Path, settings: Settings, result: Calibration) -> None:
    table = {k: v for k, v in settings.to_mapping().items() if k not in _NOT_CARRIED}
    if settings.method.name == "valley":
        del table["valley"]
    table["method"].pop("model_sha256", None)  # The settings outlive a retrained model.
    if result.crown_size is not None:
        table["crown_size"] = result.crown_size.to_mapping()
        if table["method"].get("crown_size") == table["crown_size"]:
            del table["method"]["crown_size"]
    note = (
        f"# Provenance on {result.trees} trees: F1 {result.cross_validated_f1:.3f} cross-validated "
        f"by {result.held_out_by}, against {result.default_f1:.3f} by default.\n"
    )
    with atomic_write(path) as draft:
        draft.write_text(note + tomli_w.dumps(table), encoding="utf-8")
