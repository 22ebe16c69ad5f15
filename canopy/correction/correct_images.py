"""From flight lines to a folder of corrected images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from canopy.core.errors import InputError, collecting_warnings, deferred_warnings, warn
from canopy.core.options import Options
from canopy.correction.adjustment import crown_level, fit_corrections, leckies_corrections
from canopy.correction.flight_line import Line, fit_line, write_corrected
from canopy.correction.line_mosaic import write_mosaic
from canopy.correction.sidelap import Sidelap, difference, find_sidelaps
from canopy.correction.view_angle import Correction, Form, Signature
from canopy.files.atomic import atomic_write, check_folder
from canopy.files.paths import CURVES_PICTURE, PathLike
from canopy.io.raster.file import spread
from canopy.io.raster.image_file import ImageFile
from canopy.io.raster.mosaic import ImageMosaic, Names, open_images
from canopy.mapping.input_guard import check_overwrite
from canopy.survey.staged_run import Progress

_MOST_DOTS = 1500
_MOST_NAMED_LINES = 10

_MOST_PLOTTED_BANDS = 5
_NOTABLE_CLIPPED_SHARE = 0.01
_NOTABLE_WORSENING = 0.01


@dataclass(frozen=True, kw_only=True)
class _Choices(Options):
    form: Form | None
    signature: Signature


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
    """A written image, its line's direction and width, and what its curves were fitted to.

    `sidelap_before` and `sidelap_after` are its mean difference from the lines that it overlaps,
    as a share of their brightness, or None if it overlaps none.
    """

    path: Path
    azimuth_deg: float
    swath_m: float
    crowns: int
    degree: int
    form: str
    sidelap_before: float | None
    sidelap_after: float | None


def correct_images(
    images: Names,
    *,
    out: PathLike,
    mosaic: PathLike | None = None,
    form: Literal["additive", "gain"] | None = None,
    signature: Literal["mean", "lit"] = "lit",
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

    This is `canopy correct`.

    Parameters
    ----------
    images
        Files, folders or globs. Each file is one flight line.
    out
        The folder in which each line becomes `NAME.tif`.
    mosaic
        A GeoTIFF to write too, with each pixel from the line whose nadir is nearest.
    form
        `gain`, or `additive` for the method of Leckie et al. (2005), which does not use the
        sidelap. By default, the form that fits the data.
    signature
        What the curves are fitted to: each crown's `lit` side, or its whole `mean` as in the paper.
    azimuth_deg
        The flight direction, clockwise from grid north. By default, along each strip.
    nadir
        The map x and y of a point under the aircraft. By default, mid-swath.
    degree
        2 for a quadratic curve, or 3 for a cubic. By default, the likelier.
    normalize
        Whether all lines are brought to one level.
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
    form, folder = _Choices(form=form, signature=signature).form, Path(out)
    with deferred_warnings():
        opened = open_images(images, bands, crs, pixel_size_m)
        point = _checked_geometry(azimuth_deg, nadir, degree, len(opened.images))
        targets = _targets([file.path for file in opened.files], folder)
        outputs = [*targets, folder / CURVES_PICTURE, *_checked_mosaic(mosaic, targets)]
        check_overwrite(outputs, [*opened.paths, crowns], overwrite)
        with collecting_warnings():  # the first opening has given them
            whole = open_images(images, bands, crs, pixel_size_m, all_bands=True).images
        is_alike = _is_stored_alike(whole, needed=normalize or mosaic is not None)
        given, lines = None if crowns is None else Path(crowns), list[Line]()
        for colours, image in zip(opened.images, whole, strict=True):
            report("crowns", len(lines) / len(whole) / 2)
            alone = ImageMosaic((colours.file,), {}, (colours,))
            shade = lines[0].shade if lines and normalize else None
            lines.append(
                fit_line(alone, image, azimuth_deg, point, degree, given, signature, shade)
            )
        sidelaps = find_sidelaps(lines) if is_alike else []
        if form == "additive":
            corrections = leckies_corrections(lines, normalize)
        else:
            corrections = fit_corrections(lines, sidelaps, form, normalize)
        with atomic_write(folder / CURVES_PICTURE) as plot:
            for done, target in enumerate(targets):
                report("write", 0.5 + done / (len(lines) + bool(mosaic)) / 2)
                _write(lines[done], corrections[done], plot.with_name(target.name))
            _draw(plot, lines, corrections)
            if mosaic is not None:
                with atomic_write(Path(mosaic)) as draft:
                    write_mosaic(lines, corrections, draft)
        for target in outputs:  # left by a GIS, and wrong for the new image
            for sidecar in (".aux.xml", ".ovr"):
                target.with_name(target.name + sidecar).unlink(missing_ok=True)
        return [_summary(n, path, lines, corrections, sidelaps) for n, path in enumerate(targets)]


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
    check_folder(out)
    targets = [out / f"{source.stem}.tif" for source in sources]
    taken: dict[str, Path] = {}
    for source, target in zip(sources, targets, strict=True):
        if (other := taken.setdefault(target.name.lower(), source)) != source:
            raise InputError(f"{other} and {source} would both become {target}. Rename one.")
    return targets


def _checked_mosaic(mosaic: PathLike | None, targets: Sequence[Path]) -> list[Path]:
    if mosaic is None:
        return []
    path = Path(mosaic)
    if path.suffix.lower() not in (".tif", ".tiff") or path.is_dir():
        raise InputError(f"--mosaic {path} is no name for a GeoTIFF. End it in .tif.")
    if str(path.resolve()).lower() in (str(target.resolve()).lower() for target in targets):
        raise InputError(f"--mosaic {path} is also the name of a corrected line. Choose another.")
    return [path]


def _is_stored_alike(images: Sequence[ImageFile], needed: bool) -> bool:
    def storage(image: ImageFile) -> tuple[object, ...]:
        file = image.file
        scalings = [(file.scales[band - 1], file.offsets[band - 1]) for band in image.sources]
        return file.dtype, len(file.scales), scalings

    unlike = next((image for image in images if storage(image) != storage(images[0])), None)
    if unlike and needed:
        raise InputError(
            f"{images[0].file.path} and {unlike.file.path} differ in data type, scale or number of "
            "bands, so they cannot share a level or a mosaic. Export them alike, or pass "
            "--no-normalize and no --mosaic."
        )
    return unlike is None


def _write(line: Line, correction: Correction, path: Path) -> None:
    clipped = write_corrected(line.image, path, correction)
    if clipped > _NOTABLE_CLIPPED_SHARE:
        file = line.image.file
        warn(
            f"{clipped:.0%} of the corrected values of {file.path} fell outside the range of "
            f"{file.dtype}, and were clipped. To keep them, convert it to Float32 first."
        )


def _draw(path: Path, lines: Sequence[Line], corrections: Sequence[Correction]) -> None:
    """Plot the bands that have a colour's name, or else a few from all."""
    names = [channel.band.name for channel in lines[0].image.channels]
    named = [index for index, name in enumerate(names) if not name.startswith("band_")]
    shown = spread(named or range(len(names)), _MOST_PLOTTED_BANDS)
    profiles = []
    for line, correction in zip(lines, corrections, strict=True):
        track, means, level = line.curves.track, line.means, crown_level(line, correction)
        curve_m = np.linspace(track.left_m, track.right_m, 100) - track.nadir_m
        crowns = track.from_nadir_m(means.x, means.y), means.values.T[shown]
        curves = curve_m, correction.undone(level[:, None], curve_m)[shown]
        profiles.append(Profile(line.image.file.path.name, *crowns, *curves, level[shown]))
    draw_profiles(path, [names[index] for index in shown], profiles)


def _summary(
    number: int,
    path: Path,
    lines: Sequence[Line],
    corrections: Sequence[Correction],
    sidelaps: Sequence[Sidelap],
) -> CorrectedImage:
    own = [sidelap for sidelap in sidelaps if number in (view.line for view in sidelap)]
    before, after = (
        float(np.mean([difference(sidelap, applied) for sidelap in own])) if own else None
        for applied in (None, corrections)
    )
    if before is not None and after is not None and after > before + _NOTABLE_WORSENING:
        warn(
            f"{path} now differs from its neighbours by {after:.0%}, and did by {before:.0%}. "
            "Leave out --form and --no-normalize, and check --azimuth."
        )
    effect, crowns = corrections[number].effect, len(lines[number].means.x)
    geometry = effect.track.azimuth_deg, effect.track.swath_m
    form = corrections[number].form if effect.coefficients.any() else "none"
    return CorrectedImage(path, *geometry, crowns, effect.degree, form, before, after)
