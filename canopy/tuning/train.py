"""`train`: fine-tune the shipped network on the user's own trees, and write it as one file."""

import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np
import shapely

from canopy import __version__
from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.detector.methods import LearnedMethod, Optical
from canopy.evaluation.evaluate import warn_if_reference_faulty
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.points import PointInput
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.inputs import Job
from canopy.mapping.request import Paths, Request
from canopy.mapping.stages.model_heights import READING_SHARES
from canopy.mapping.user_trees import Layer, name_of, read_rows
from canopy.survey.staged_run import Pool, Progress, Run
from canopy.tuning.pictures import draw_before_and_after
from canopy.tuning.reference_plots import Plots, grid_plots
from canopy.tuning.settings_search import cross_validated_f1, f1

_SHARES = READING_SHARES | {"heights": 2.0, "sample": 1.0, "train": 400.0}
_HELD_OUT_SHARE = 0.25
_LEAST_HELD_OUT_GROUPS = 2
_LEAST_GAIN = 0.005


@dataclass(frozen=True, kw_only=True)
class Training:
    """What `train` did, and what it gained.

    Parameters
    ----------
    before_f1, after_f1
        F1 on the held-out trees, with the starting weights and with the trained ones.
    improved
        If false, the model has the weights that it started from.
    trees, held_out_trees
        How many reference trees were learned from, and how many were scored.
    held_out_by
        Whether whole plots were held out, or blocks of them where plots are few.
    steps
        The number of batches that were learned from.
    ending
        Why the training stopped.
    model, picture
        The files that were written.

    Examples
    --------
    >>> import canopy
    >>> cloud, trees = "sample_data/savanna.laz", "sample_data/savanna_trees.gpkg"
    >>> training = canopy.train(cloud, reference=trees, out="site.onnx", minutes=0.01)
    >>> training.held_out_by, training.ending
    ('block', 'time')
    """

    before_f1: float
    after_f1: float
    improved: bool
    trees: int
    held_out_trees: int
    held_out_by: Literal["plot", "block"]
    steps: int
    ending: Literal["finished", "no further gain", "time", "interrupted"]
    model: Path
    picture: Path


def train(
    points: PointInput | None = None,
    *,
    reference: Layer,
    out: PathLike,
    chm: Paths | None = None,
    dsm: Paths | None = None,
    dem: Paths | None = None,
    image: Paths | None = None,
    area: Layer | None = None,
    model: PathLike | None = None,
    minutes: float = 8.0,
    seed: int = 0,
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
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Training:
    """Fine-tune the detector on your own trees, as `canopy train` does. It needs PyTorch.

    Parameters
    ----------
    points, chm, dsm, dem, image
        The data over the reference trees, as for `map_trees`.
    reference
        True crowns, boxes or stems: a vector file, a table or a GeoDataFrame.
    out
        The model to write, for `map_trees(model=)`. It ends in .onnx. A picture goes beside it.
    area
        The polygons in which every tree is in `reference`. Nothing outside them is learned.
    model
        A model to start from, in place of the shipped one.
    minutes
        The most time to take.
    seed
        Decides which trees are held out, and the order of the examples.
    method, preset, config, settings
        The learned method and its settings, as for `map_trees`.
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
    Training
        The scores on held-out trees, and the files that were written.

    Examples
    --------
    >>> import canopy
    >>> cloud, trees = "sample_data/savanna.laz", "sample_data/savanna_trees.gpkg"
    >>> training = canopy.train(cloud, reference=trees, out="site.onnx", minutes=0.01)
    >>> training.model.name
    'site.onnx'
    """
    request = Request(
        points=points,
        chm=chm,
        dsm=dsm,
        dem=dem,
        image=image,
        model=model,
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
    out, started = Path(out), time.monotonic()
    _require_trainable(out, minutes, seed)
    from canopy.tuning.fine_tuning import FineTuning, scaled_to, site_samples
    from canopy.tuning.learning.onnx_network import model_of
    from canopy.tuning.learning.trainer import using_threads

    picture, path = out.with_suffix(".png"), name_of(reference, "reference")
    with deferred_warnings(), tempfile.TemporaryDirectory(prefix="canopy-") as scratch:
        job = Job.open(request)
        if not isinstance(start := job.settings.method, LearnedMethod):
            raise InputError(
                f"The method '{start.name}' has no network to train. Leave --method out, or tune "
                "its settings with `canopy calibrate`."
            )
        layers = [name_of(layer, "reference") for layer in (reference, area) if layer is not None]
        check_overwrite([out, picture], [*job.input_paths, *layers, *_model_of(start)], overwrite)
        with Pool(Path(scratch), workers, None) as pool, using_threads(workers):
            run = Run(Path(scratch), pool, _SHARES, progress)
            plots = grid_plots(run, job, reference, area)
            has_scale, start = start.scale_m is not None, start.fitted(plots.survey.samples)
            warn_if_reference_faulty(plots.reference, plots.found_at_start, path)
            _warn_if_area_faulty(plots, reference, area)
            is_held_out = _held_out_groups(plots, seed, path)
            is_training = ~is_held_out[plots.group_of]
            tuned = start if has_scale else scaled_to(start, plots.reference.widths_m[is_training])
            if isinstance(asked := job.settings.method, Optical):  # An automatic offset will go.
                tuned = tuned.updated({"score_offset": asked.score_offset})
            tuning = FineTuning(plots, start, tuned, is_held_out, Path(scratch))
            samples = site_samples(plots, tuned, is_training, job.sources.points)
            seconds = max(60 * minutes - (time.monotonic() - started), 1e-3)
            ending = tuning.run(samples, seconds, seed, partial(run.advance, "train"))

        # Each held-out group is scored by the weights that the others choose, which is fair to it.
        tallies = np.array(tuning.tallies)
        before = float(f1(tallies[0]))
        after = cross_validated_f1(tallies, np.arange(tallies.shape[1]), lead_in_errors=0)
        improved = after > before + _LEAST_GAIN
        weights, known = tuning.weights[tuning.best if improved else 0], start.network().note
        trained_on = {
            "reference": path.name,
            "trees": int(is_training.sum()) * improved,
            "inputs": {
                role: [each.name for each in paths] for role, paths in job.sources.paths.items()
            },
            "started_from": known["trained_on"],
            "held_out_f1": {"before": round(before, 3), "after": round(after, 3)},
            "seed": seed,
            "canopy": __version__,
        }
        scale_m = tuned.scale_m if improved else known.get("scale_m")
        note = known | {"trained_on": trained_on, "scale_m": scale_m}
        note["is_fine_tuned"] = bool(improved or known.get("is_fine_tuned"))
        with atomic_write(out) as draft:
            draft.write_bytes(model_of(start.kinds[0], start._version, weights, note).content)
        methods = {
            f"Before: F1 {before:.2f}": start,
            f"After: F1 {after if improved else before:.2f}": (
                tuning.method_with(weights) if improved else start
            ),
        }
        draw_before_and_after(picture, plots, is_held_out, methods)
    return Training(
        before_f1=before,
        after_f1=after,
        improved=improved,
        trees=int(is_training.sum()),
        held_out_trees=int((~is_training).sum()),
        held_out_by="plot" if plots.is_by_plot else "block",
        steps=tuning.steps,
        ending=ending,
        model=out,
        picture=picture,
    )


def _require_trainable(out: Path, minutes: float, seed: int) -> None:
    if out.suffix.lower() != ".onnx":
        raise InputError(f"{out} is no name for a model. End it in .onnx.")
    if not minutes > 0:
        raise InputError(f"There is no training in {minutes:g} minutes. Give --minutes above 0.")
    if seed < 0:
        raise InputError(f"The seed {seed} is negative. Give --seed 0 or more.")
    if find_spec("torch") is None:
        raise InputError(
            "Training needs PyTorch, which is not installed. In Canopy's source folder run "
            '`pip install ".[train]"`, or anywhere `pip install torch`.'
        )


def _model_of(method: LearnedMethod) -> list[Path]:
    return [] if method.model is None else [Path(method.model)]


def _held_out_groups(plots: Plots, seed: int, path: Path) -> np.ndarray:
    """Plots or blocks in a seeded order, until they hold their share of the trees."""
    trees = np.bincount(plots.group_of)
    if len(trees) <= _LEAST_HELD_OUT_GROUPS:
        raise InputError(f"The trees of {path} are too close together to hold any out. Mark more.")
    order = np.random.default_rng(seed).permutation(len(trees))
    count = np.abs(np.cumsum(trees[order]) / trees.sum() - _HELD_OUT_SHARE).argmin() + 1
    return np.isin(
        np.arange(len(trees)), order[: np.clip(count, _LEAST_HELD_OUT_GROUPS, len(trees) - 1)]
    )


def _warn_if_area_faulty(plots: Plots, reference: Layer, area: Layer | None) -> None:
    if area is None:
        if {"tree_id", "score", "on_edge"} <= set(read_rows(reference, "reference").columns):
            warn(
                f"{name_of(reference, 'reference')} is a map by Canopy, and all its trees are "
                "taken as true. If you corrected only a part, outline that part with --area."
            )
        return
    trees = shapely.STRtree(shapely.points(plots.reference.xy))
    if bare := len(plots.scored_areas) - len(set(trees.query(plots.scored_areas, "intersects")[0])):
        warn(
            f"{bare} polygons of {name_of(area, 'area')} hold no reference tree, and are not "
            "learned from. To teach bare land, join it to a polygon that has trees."
        )
