"""Reading each crown's spectrum and heights, a window at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import sqrt
from pathlib import Path

import numpy as np
import shapely
from geopandas import GeoDataFrame

from canopy.coordinates import convert_xy
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid, describe_bounds
from canopy.inventory.crown_spectra import neighbourhoods
from canopy.io.raster.file import fingerprint
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, Mosaic
from canopy.mapping.user_trees import Layer, layer_of, name_of, read_rows
from canopy.results.folder import (
    holds_tiles,
    image_shift_m,
    run_behind,
)
from canopy.results.reader import open_layers
from canopy.species.classifiers import Features
from canopy.species.signatures import (
    HEIGHT_FEATURES,
    SAMPLED_PIXELS,
    Signature,
    crown_heights,
    crown_pixels,
    crown_signatures,
)

BATCH_CROWNS = 4000
# Finer pixels add time, and nothing to a crown's mean.
_FINEST_CELL_M = 0.2
_WINDOW_VALUES = 8_000_000
_WIDEST_CROWN_M = 100.0
_STEM_RADIUS_M = 1.0


def crown_batches(crowns: Layer) -> Iterator[GeoDataFrame]:
    """Canopy's own results a batch at a time, and any other source whole."""
    path = name_of(crowns, "crown layer")
    if not isinstance(crowns, GeoDataFrame) and (holds_tiles(path) or run_behind(path)):
        name = path.stem if holds_tiles(path) else layer_of(crowns) or "crowns"
        if Path(crowns).is_dir():
            open_layers(path)  # Refuses edits that need a refresh.
        if layer := open_layers(path, as_stored=True).get(name):
            return replace(layer, batch_rows=BATCH_CROWNS).feature_batches()
    return iter([read_rows(crowns, "crown layer")])


def band_numbers(bands: str | None) -> tuple[int, ...]:
    """The numbers of a `--bands` such as 2,3,4, or none if it names colours."""
    items = [item.strip() for item in (bands or "").split(",")]
    if not all(item.isdecimal() for item in items):
        return ()
    if len(set(map(int, items))) < len(items):
        raise InputError(f"--bands {bands} has a band twice. Give each once.")
    return tuple(map(int, items))


def naming_bands(names: Iterable[str], numbers: Iterable[int]) -> str:
    """The `--bands` that picks the bands of these numbers under these names."""
    return ",".join(f"{name}={number}" for name, number in zip(names, numbers, strict=True))


def described_bands(
    images: ImageMosaic, numbers: tuple[int, ...], expected: tuple[str, ...] = ()
) -> tuple[str, ...]:
    """The descriptions of the bands of these numbers. No file may hold them under other numbers."""
    for file in images.files if numbers else ():
        with file.opened() as dataset:
            own = [text or "" for text in dataset.descriptions]
        expected = expected or tuple(own[number - 1] for number in numbers)
        for number, text in zip(numbers, expected, strict=False):
            if text and text != own[number - 1] and text in own:
                raise InputError(
                    f"{file.path} has '{text}' as band {own.index(text) + 1}, not {number}. "
                    "Give its own numbers with --bands, and only files of one order together."
                )
    return expected


class FeatureReader:
    """Reads the features of the crowns of `path`, and counts those that the rasters do not show."""

    def __init__(
        self, path: Path, image: ImageMosaic, chm: ChmMosaic | None, signature: Signature
    ) -> None:
        self._path, self._image, self._chm, self._signature = path, image, chm, signature
        self._shift_m = _shift_of_run(path, image)
        self._count, self._missing, self._boxes = 0, np.zeros(2, int), list[shapely.Geometry]()

    def read(self, shapes: np.ndarray, with_pixels: bool = False) -> Features:
        """Of crowns or stems in metres of the image's frame. NaN where they are not shown."""
        image, chm, crowns = self._image, self._chm, _as_crowns(shapes, self._path)
        spectra = np.full((len(crowns), len(image.bands)), np.nan)
        pixels = np.repeat(spectra[:, None], SAMPLED_PIXELS, axis=1) if with_pixels else None
        windows = _windows(crowns, image.frame, image, len(image.bands), self._shift_m)
        for members, placed, grid in windows:
            window = image.read(grid, self._shift_m)
            spectra[members] = crown_signatures(placed, window, self._signature)
            if pixels is not None:
                pixels[members] = crown_pixels(placed, window)
        heights_m = np.full((len(crowns), len(HEIGHT_FEATURES) if chm else 0), np.nan)
        if chm:
            for members, placed, grid in _windows(crowns, image.frame, chm, 1):
                heights_m[members] = crown_heights(placed, chm.read(grid))
        if len(crowns):
            self._count += len(crowns)
            self._missing += [np.isnan(table).any(axis=1).sum() for table in (spectra, heights_m)]
            self._boxes.append(shapely.box(*shapely.total_bounds(crowns)))
        return Features(spectra, heights_m, pixels)

    def check_cover(self) -> None:
        """After the last read: refuse rasters that show no crown, and warn if they miss some."""
        path, frame = self._path, self._image.frame
        for mosaic, missing in zip((self._image, self._chm), self._missing, strict=True):
            if mosaic is None or not missing:
                continue
            rasters = f"{mosaic.paths[0]}" + (" and the other rasters" if mosaic.paths[1:] else "")
            if missing == self._count:
                own, covered = (
                    describe_bounds(shapely.total_bounds(boxes), frame)
                    for boxes in (self._boxes, [shapely.box(*b) for b in mosaic.footprints(frame)])
                )
                raise InputError(
                    f"The crowns of {path} ({own}) do not overlap the data of {rasters} "
                    f"({covered}). Check that they are the same place, and the CRS of each."
                )
            warn(
                f"{missing:,} of the {self._count:,} crowns of {path} lie mostly outside the data "
                f"of {rasters}, so they have no signature."
            )


def _shift_of_run(path: Path, image: ImageMosaic) -> tuple[float, float]:
    """Crowns that were mapped on this image, moved onto the heights, must see it moved again."""
    run = run_behind(path)
    if not (run and (shift_m := image_shift_m(run))):
        return 0.0, 0.0
    mapped_on = [Path(name) for name in run["inputs"]["image"]]
    # Earlier releases kept no fingerprints, so the run's images are looked at where they were.
    known = run.get("image_fingerprints") or [fingerprint(p) for p in mapped_on if p.is_file()]
    if known:
        is_same = not set(known).isdisjoint(map(fingerprint, image.paths))
    else:
        is_same = bool({p.name for p in mapped_on} & {p.name for p in image.paths})
    moved = f"The run of {path} moved its image {shift_m[0]:.1f} m east and "
    moved += f"{shift_m[1]:.1f} m north. {image.paths[0]} is"
    if not is_same:
        warn(f"{moved} another image, so it is not moved. Check that it lies on the crowns.")
        return 0.0, 0.0
    if not known:
        warn(f"{moved} taken for that image by its name alone, and is moved too.")
    return shift_m


def _as_crowns(shapes: np.ndarray, path: Path) -> np.ndarray:
    if len(shapes) and not shapely.area(shapes).any():
        warn(
            f"{path} holds points, so each crown is taken as a disc of {_STEM_RADIUS_M:g} m "
            "radius. Outlines do better: in training, give them as --crowns and these as --stems."
        )
        shapes = shapely.buffer(shapes, _STEM_RADIUS_M)
    boxes = shapely.bounds(shapes)
    widest_m = (boxes[:, 2:] - boxes[:, :2]).max(initial=0)
    if widest_m > _WIDEST_CROWN_M:
        raise InputError(
            f"{path} has a polygon {widest_m:,.0f} m wide, over the limit of {_WIDEST_CROWN_M:g} m "
            "for a crown. Give one polygon a tree."
        )
    return shapes


def _windows(
    crowns: np.ndarray,
    frame: CrsAndUnits,
    mosaic: Mosaic,
    layers: int,
    shift_m: tuple[float, float] = (0, 0),
) -> Iterator[tuple[np.ndarray, np.ndarray, Grid]]:
    """Neighbouring crowns: their rows, their shapes in the mosaic's frame, and a grid over them."""
    placed = shapely.transform(
        crowns, lambda x, y: convert_xy(x, y, frame, mosaic.frame), interleaved=False
    )
    footprints = shapely.STRtree(shapely.box(*(mosaic.footprints() + np.tile(shift_m, 2)).T))
    shown = np.unique(footprints.query(placed)[0])
    cell_m = max(mosaic.pixel_m, _FINEST_CELL_M)
    for rows in neighbourhoods(placed[shown], cell_m * sqrt(_WINDOW_VALUES / layers)):
        members = shown[rows]
        bounds = Bounds(*shapely.total_bounds(placed[members]))
        yield members, placed[members], Grid.covering(bounds, cell_m, mosaic.frame)
