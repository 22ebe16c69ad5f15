"""A maximum-likelihood tree mask, trained on the user's polygons (Pouliot and King 2005)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from geopandas import GeoDataFrame

from canopy.coordinates import SurveyCrs
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits
from canopy.core.method import Method
from canopy.io.raster.mosaic import ImageMosaic
from canopy.io.raster.resample import polygon_labels
from canopy.io.vector.features import read_vector
from canopy.mapping.inputs import Sources
from canopy.mapping.settings import Settings
from canopy.optical.tree_mask import GaussianClass, TreeMask, fit_class
from canopy.survey.tiling import Footprint
from canopy.tables import find_column

_CLASS_COLUMNS = ("class", "class_name", "cover", "label", "name", "type")
_TREE_NAMES = ("tree", "trees", "forest", "vegetation")
_OTHER_NAMES = (
    *("soil", "water", "snow", "shadow", "shade", "grass", "ground"),
    *("sand", "rock", "road", "roof", "building", "other"),
)
_FLAGS = dict.fromkeys(("1", "1.0", "true", "yes"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "no"), False)
_PIXELS_A_BAND = 5
_MOST_PIXELS_A_WINDOW = 20_000


def with_trained_mask(settings: Settings, sources: Sources, path: Path) -> Settings:
    """The settings, with each image method's mask trained on the polygons in `path`."""
    images = sources.images
    if images is None:
        raise InputError(f"--training {path} trains on an image. Give --image, or leave it out.")
    polygons, names = _read_polygons(path, sources.place)
    is_tree = _tree_classes(polygons, names, path)
    cell_m = settings.survey.resolution_m or settings.method.cell_m(images.pixel_m)
    classes: dict[bool, list[GaussianClass]] = {True: [], False: []}
    for name in sorted(is_tree):
        shapes = polygons.geometry[names == name].to_numpy()
        pixels = _pixels_inside(shapes, images, cell_m, sources.frame)
        if pixels.shape[1] < (least := _PIXELS_A_BAND * len(images.bands)):
            raise InputError(
                f"{path}: the class '{name}' covers {pixels.shape[1]} pixels of the image, and "
                f"needs {least}. Draw more of it, and check that the polygons lie on the image."
            )
        classes[is_tree[name]].append(fit_class(name, pixels))
    trained = {
        "kind": "trained",
        "bands": tuple(band.name for band in images.bands),
        "tree_classes": tuple(classes[True]),
        "other_classes": tuple(classes[False]),
    }
    method, valley = settings.method, settings.valley
    if _has_mask(method):
        method = method.updated({"mask": trained})
    elif valley is None:
        raise InputError(f"'{method.name}' takes no trained mask. Leave out --training {path}.")
    else:
        warn(f"'{method.name}' takes no trained mask, so {path} shapes only the valley crowns.")
    if valley is not None:
        valley = method if valley is settings.method else valley.updated({"mask": trained})
    return replace(settings, method=method, valley=valley)


def _has_mask(method: Method) -> bool:
    return isinstance(getattr(method, "mask", None), TreeMask)


def _read_polygons(path: Path, place: SurveyCrs) -> tuple[GeoDataFrame, np.ndarray]:
    """The polygons, and the class of each in lower case."""
    polygons, _ = read_vector(path, place.frame, prefer=("training",), beside=place)
    if polygons.empty or not (shapely.area(polygons.geometry.to_numpy()) > 0).all():
        raise InputError(f"{path} is not a list of polygons. Draw each training area as one.")
    column = find_column(polygons.columns, (*_CLASS_COLUMNS, "tree"))
    if column is None:
        raise InputError(
            f"{path} has no column named class. Add one, with values such as tree, grass and soil."
        )
    names = _as_words(polygons, column)
    if blanks := int((names == "").sum()):
        raise InputError(f"{path} has {blanks} polygons with no {column}. Name or delete them.")
    return polygons, names


def _as_words(polygons: GeoDataFrame, column: str) -> np.ndarray:
    return polygons[column].astype("string").fillna("").str.strip().str.lower().to_numpy(str)


def _tree_classes(polygons: GeoDataFrame, names: np.ndarray, path: Path) -> dict[str, bool]:
    """Whether each class is a tree, by the column `tree` or else by its name."""
    if column := find_column(polygons.columns, ("tree",)):
        is_tree: dict[str, bool] = {}
        for name, flag in zip(names.tolist(), _as_words(polygons, column).tolist(), strict=True):
            if flag not in _FLAGS or is_tree.setdefault(name, _FLAGS[flag]) != _FLAGS[flag]:
                raise InputError(
                    f"{path}: the class '{name}' has {column} = '{flag}'. "
                    "Give all polygons of a class 1 if it is a tree, or all 0."
                )
    else:
        is_tree = {name: name in _TREE_NAMES for name in names.tolist()}
        if unsure := sorted(is_tree.keys() - {*_TREE_NAMES, *_OTHER_NAMES}):
            warn(
                f"{path}: {', '.join(unsure)} is taken not to be tree cover. "
                "Otherwise add a column named tree, with 1 for trees and 0 for the rest."
            )
    if len(set(is_tree.values())) < 2:
        raise InputError(
            f"{path} needs trees and other cover, and has {', '.join(sorted(is_tree))}. Name one "
            "class tree, or add a column named tree, with 1 for trees and 0 for the rest."
        )
    return is_tree


def _pixels_inside(
    shapes: np.ndarray, images: ImageMosaic, cell_m: float, frame: CrsAndUnits
) -> np.ndarray:
    """The pixels with their centres in the shapes, as (band, pixel). Large shapes are sampled."""
    imaged = Footprint(tuple(images.footprints(frame)), frame)
    found = [np.empty((len(images.bands), 0), np.float32)]
    for shape in shapes:
        part = imaged.within(Bounds(*shape.bounds))
        for grid in part.samples(cell_m) if part.patches else ():
            values = images.read(grid).values
            inside = polygon_labels(np.array([shape]), grid) > 0
            pixels = values[:, inside & ~np.isnan(values[0])]
            found.append(pixels[:, :: 1 + pixels.shape[1] // _MOST_PIXELS_A_WINDOW].copy())
    return np.concatenate(found, axis=1)
