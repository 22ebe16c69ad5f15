"""From flight lines to a folder of corrected images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from canopy.core.errors import InputError, collecting_warnings, deferred_warnings, warn
from canopy.correction.flight_line import Line, fit_line, write_shifted
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.raster.file import spread
from canopy.io.raster.image_file import ImageFile, inspect_image, with_settled_bands
from canopy.io.raster.mosaic import ImageMosaic, Names, open_images
from canopy.mapping.input_guard import check_overwrite
from canopy.survey.staged_run import Progress

_MOST_DOTS = 1500
_MOST_NAMED_LINES = 10

PLOT_NAME = "curves.png"
_MOST_PLOTTED_BANDS = 5
_NOTABLE_CLIPPED_SHARE = 0.01


class Profile(NamedTuple):
    """One line's crowns and curves, as (band, point), against metres from nadir."""

    name: str
    crowns_m: np.ndarray
    crown_values: np.ndarray
    curve_m: np.ndarray
    curve_values: np.ndarray
    target: np.ndarray


def draw_profiles(path: Path, bands: Sequence[str], profiles: Sequence[Profile]) -> None:
    """Write a PNG with a panel a band and a colour a line."""
    figure = Figure(figsize=(8, 1 + 2.2 * len(bands)), dpi=120, layout="constrained")
    panels = figure.subplots(len(bands), sharex=True, squeeze=False)[:, 0]
    for band, axes in enumerate(panels):
        for number, line in enumerate(profiles):
            colour, some = f"C{number}", slice(None, None, 1 + len(line.crowns_m) // _MOST_DOTS)
            dots = line.crowns_m[some], line.crown_values[band, some]
            axes.scatter(*dots, s=5, color=colour, alpha=0.3, linewidths=0)
            axes.plot(line.curve_m, line.curve_values[band], color=colour, linewidth=2)
            axes.axhline(line.target[band], color="0.2", linestyle="--", linewidth=0.8)
        axes.set_ylabel(bands[band])
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_title("Crown means, their curves, and the level they are brought to (dashed)")
    panels[-1].set_xlabel("Distance to the right of nadir (m)")
    if len(profiles) <= _MOST_NAMED_LINES:
        names = [line.name.replace("$", r"\$") for line in profiles]
        figure.legend(panels[0].lines[::2], names, loc="outside lower center", ncols=3)
    figure.savefig(path, format="png")


@dataclass(frozen=True)
class CorrectedImage:
    """A written image, its line's direction and width, and what its curves were fitted to."""

    path: Path
    azimuth_deg: float
    swath_m: float
    crowns: int
    degree: int


def correct_images(
    images: Names,
    *,
    out: PathLike,
    azimuth_deg: float | None = None,
    nadir: Sequence[float] | None = None,
    degree: int | None = None,
    normalize: bool = True,
    crowns: PathLike | None = None,
    bands: str | None = None,
    crs: str | None = None,
    pixel_size_m: float | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[CorrectedImage]:
    """Bring each flight line to its brightness at nadir, and all lines to one level.

    This is `canopy correct` (Leckie et al. 2005).

    Parameters
    ----------
    images
        Files, folders or globs. Each file is one flight line.
    out
        The folder in which each line becomes `NAME.tif`.
    azimuth_deg
        The flight direction, clockwise from grid north. By default, along each strip.
    nadir
        The map x and y of a point under the aircraft. By default, mid-swath.
    degree
        2 for a quadratic curve, or 3 for a cubic. By default, the likelier.
    normalize
        Whether all lines are brought to one level at nadir.
    crowns
        A file of the crowns whose spectra are used. By default they are found in each line.
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1. By default, as the
        file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    pixel_size_m
        The pixel size of a raster with no georeference.
    overwrite
        Whether earlier results may be replaced. An input never is.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    list of CorrectedImage
        One for each line.

    Examples
    --------
    >>> import canopy
    >>> lines = canopy.correct_images("sample_data/conifer_cir.tif", out="even", azimuth_deg=90)
    """
    report = progress or (lambda stage, share_done: None)
    with deferred_warnings():
        mosaic = open_images(images, bands, crs, pixel_size_m)
        point = _checked_geometry(azimuth_deg, nadir, degree, len(mosaic.images))
        targets = _targets([file.path for file in mosaic.files], Path(out))
        check_overwrite([*targets, Path(out) / PLOT_NAME], [*mosaic.paths, crowns], overwrite)
        with collecting_warnings():  # opening the mosaic has given them
            whole = [inspect_image(file, bands, all_bands=True) for file in mosaic.files]
            whole = with_settled_bands(whole)
        _require_alike(whole, normalize)
        given, lines = None if crowns is None else Path(crowns), list[Line]()
        for colours, image in zip(mosaic.images, whole, strict=True):
            report("crowns", len(lines) / len(whole) / 2)
            alone = ImageMosaic((colours.file,), {}, (colours,))
            shade = lines[0].shade if lines and normalize else None
            lines.append(fit_line(alone, image, azimuth_deg, point, degree, given, shade))
        levels = np.array([line.curves.at_nadir for line in lines])
        if normalize:
            levels[:] = levels.mean(axis=0)
        with atomic_write(Path(out) / PLOT_NAME) as plot:
            for done, (line, level, target) in enumerate(zip(lines, levels, targets, strict=True)):
                report("write", 0.5 + done / len(lines) / 2)
                _write(line, level, plot.with_name(target.name))
            _draw(plot, lines, levels)
        for target in targets:  # left by a GIS, and wrong for the new image
            for sidecar in (".aux.xml", ".ovr"):
                target.with_name(target.name + sidecar).unlink(missing_ok=True)
    return [_summary(line, target) for line, target in zip(lines, targets, strict=True)]


def _checked_geometry(
    azimuth_deg: float | None, nadir: Sequence[float] | None, degree: int | None, count: int
) -> tuple[float, float] | None:
    if azimuth_deg is not None and not -360 <= azimuth_deg <= 360:
        raise InputError(f"--azimuth is {azimuth_deg:g}. Give degrees from north, 0 to 360.")
    if degree not in (None, 2, 3):
        raise InputError(f"--degree is {degree}. Give 2 for a quadratic or 3 for a cubic.")
    if nadir is None:
        return None
    if len(nadir) != 2 or not all(map(math.isfinite, nadir)):
        raise InputError("--nadir is not a point. Give X,Y in the image's coordinates.")
    if count > 1:
        raise InputError(
            f"--nadir places one flight line, and {count} were given. Correct each with its own "
            "--nadir, then all the results together to normalise them."
        )
    return nadir[0], nadir[1]


def _targets(sources: Sequence[Path], out: Path) -> list[Path]:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for -o.")
    targets = [out / f"{source.stem}.tif" for source in sources]
    taken: dict[str, Path] = {}
    for source, target in zip(sources, targets, strict=True):
        if (other := taken.setdefault(target.name.lower(), source)) != source:
            raise InputError(f"{other} and {source} would both become {target}. Rename one.")
    return targets


def _require_alike(images: Sequence[ImageFile], normalize: bool) -> None:
    def storage(image: ImageFile) -> tuple[object, ...]:
        return image.file.dtype, image.file.scales, image.file.offsets

    first = images[0]
    for image in images[1:]:
        pair = f"{first.file.path} and {image.file.path}"
        if image.sources != first.sources:
            raise InputError(f"{pair} have data in different bands. Correct them separately.")
        if normalize and storage(image) != storage(first):
            raise InputError(
                f"{pair} differ in data type or scale, so they cannot share a level. "
                "Export them alike, or pass --no-normalize."
            )


def _write(line: Line, level: np.ndarray, path: Path) -> None:
    clipped = write_shifted(line.image, path, partial(line.curves.correction, target=level))
    if clipped > _NOTABLE_CLIPPED_SHARE:
        file = line.image.file
        warn(
            f"{clipped:.0%} of the corrected values of {file.path} fell outside the range of "
            f"{file.dtype}, and were clipped. To keep them, convert it to Float32 first."
        )


def _draw(path: Path, lines: Sequence[Line], levels: np.ndarray) -> None:
    """Plot the bands that have a colour's name, or else a few from all."""
    names = [channel.band.name for channel in lines[0].image.channels]
    named = [index for index, name in enumerate(names) if not name.startswith("band_")]
    shown = spread(named or range(len(names)), _MOST_PLOTTED_BANDS)
    profiles = []
    for line, level in zip(lines, levels, strict=True):
        track, means = line.curves.track, line.means
        curve_m = np.linspace(track.left_m, track.right_m, 100) - track.nadir_m
        crowns = track.from_nadir_m(means.x, means.y), means.values.T[shown]
        curves = curve_m, line.curves.at(curve_m)[shown]
        profiles.append(Profile(line.image.file.path.name, *crowns, *curves, level[shown]))
    draw_profiles(path, [names[index] for index in shown], profiles)


def _summary(line: Line, path: Path) -> CorrectedImage:
    track = line.curves.track
    return CorrectedImage(
        path, track.azimuth_deg, track.swath_m, len(line.means.x), line.curves.degree
    )
