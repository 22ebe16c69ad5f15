"""Images that come as one file a band, stacked in a VRT that exists only in memory."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import shapely
from rasterio import Affine
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.windows import Window

from canopy.core.errors import InputError, warn
from canopy.io.raster.bands import declared_wavelengths, name_in, names_by_wavelength, parse_bands
from canopy.io.raster.file import RasterFile, patches

# Files that share this much of each one's rectangle may be bands. Tiles share far less.
_LEAST_SHARED = 0.5
_USUAL_ORDER = ("red", "green", "blue", "nir", "rededge", "pan")


def stack_bands(files: Sequence[RasterFile], bands: str | None = None) -> list[RasterFile]:
    """One raster for each set of one-band files that show the same land, in their given order."""
    stacked = [file for file in files if not file.is_one_band]
    for group in _same_land([file for file in files if file.is_one_band]):
        labels = _labels(group) if len(group) > 1 else {}
        if _are_bands(labels):
            stacked.append(_stack({file: labels[file] for file in _chosen(labels, bands)}))
        else:
            stacked += group
    alone = {name_in(file.path.stem): file.path for file in stacked if file.is_one_band}
    if len(coloured := [path for name, path in alone.items() if name not in (None, "pan")]) > 1:
        warn(
            f"{coloured[0]} and {coloured[1]} are named as bands, but show different land, so "
            "they are mapped as grey tiles. If they are bands, export them with one extent."
        )
    return stacked


def named_bands(files: Sequence[RasterFile]) -> list[Path]:
    """Those one-band files that name their colours, beside others of the same land."""
    groups = (group for group in _same_land(files) if len(group) > 1)
    colours = ({f.path: _meaning(label) for f, label in _labels(g).items()} for g in groups)
    return [
        path
        for found in colours
        if len(set(found.values()) - {None}) > 1
        for path in found
        if found[path]
    ]


def _same_land(files: Sequence[RasterFile]) -> list[list[RasterFile]]:
    boxes = np.array([shapely.box(*file.bounds(files[0].frame)) for file in files], object)
    tree, is_free, groups = shapely.STRtree(boxes), np.ones(len(files), np.bool_), []
    for index, box in enumerate(boxes):
        if is_free[index]:
            near = np.sort(tree.query(box))
            shared = shapely.area(shapely.intersection(box, boxes[near]))
            is_same = shared > _LEAST_SHARED * np.maximum(box.area, shapely.area(boxes[near]))
            found = np.union1d(near[is_same & is_free[near]], [index])
            is_free[found] = False
            groups.append([files[each] for each in found])
    return groups


def _labels(group: Sequence[RasterFile]) -> dict[RasterFile, str]:
    """What each file says of its band, or else the words in which its path differs."""
    words = [re.findall(r"[^\W_]+", _parted(f.path.absolute().with_suffix(""))) for f in group]
    common = Counter(words[0])
    for each in words:
        common &= Counter(each)
    by_path = [" ".join(_without(each, common.copy())) for each in words]
    stated = [_stated_label(file) for file in group]
    # A band that was cut from a stack may keep a description that all the others have too.
    if (meanings := [each for each in map(_meaning, stated) if each]) and len(set(meanings)) == 1:
        stated = stated if len(meanings) == 1 else [""] * len(group)
    return {
        file: own if _meaning(own) else named
        for file, own, named in zip(group, stated, by_path, strict=True)
    }


def _parted(path: Path) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(path))


def _without(words: list[str], unwanted: Counter[str]) -> list[str]:
    kept = []
    for word in words:
        unwanted[word] -= 1
        kept += [word] if unwanted[word] < 0 else []
    return kept


def _stated_label(file: RasterFile) -> str:
    with file.opened() as dataset:
        tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(1)).items()}
        tagged = dataset.colorinterp[0].name.replace("gray", "")
        texts = dataset.descriptions[0] or "", tags.get("bandname", ""), tagged
        wavelength_nm = declared_wavelengths(dataset).get(1)
    colour = next(filter(None, map(name_in, texts)), "")
    return f"{colour} {wavelength_nm:g} nm".strip() if wavelength_nm else colour


def _meaning(label: str) -> str | float | None:
    """The colour, or else the wavelength in nanometres."""
    wavelength = re.search(r"(\d{3,4}(?:\.\d+)?) ?nm", label, re.I)
    return name_in(label) or (float(wavelength[1]) if wavelength else None)


def _are_bands(labels: dict[RasterFile, str]) -> bool:
    """Files that name no colours are bands if they have one extent, and data in the same places."""
    if len(set(map(_meaning, labels.values())) - {None}) > 1:
        return True
    if not labels or all(map(_meaning, labels.values())):
        return False
    first = next(iter(labels))
    apart_m = np.ptp([file.bounds(first.frame) for file in labels], axis=0)
    if apart_m.max() > max(file.pixel_m for file in labels):
        return False
    filled = np.array([_filled(file) for file in labels if file.transform == first.transform])
    return bool(filled.all(axis=0).sum() >= _LEAST_SHARED * filled.any(axis=0).sum())


def _filled(file: RasterFile) -> np.ndarray:
    whole = replace(file, parts=(Window(0, 0, file.cols, file.rows),))
    with file.opened() as dataset:
        read = [file.pixels(dataset, [1], window) for window in patches(whole)]
    filled = ((values[0] != 0) & (holes is None or ~holes) for values, holes in read)
    return np.concatenate([each.ravel() for each in filled])


def _chosen(labels: dict[RasterFile, str], bands: str | None) -> list[RasterFile]:
    """Without the index maps and heights that lie beside the bands, and in the order of `bands`."""
    files = list(labels)
    colours = _by_colour(labels)
    if bands:
        wanted = parse_bands(bands, files[0].path, len(files), 1)
        if not colours.keys() >= set(wanted.values()):
            return files
        places = {place: colours[name] for place, name in wanted.items()}
        rest = (file for file in files if file not in places.values())
        count = max(*places, bands.count(",") + 1)
        return [places.get(place) or next(rest) for place in range(1, count + 1)]
    named = [file for file in files if _meaning(labels[file])]
    if 1 < len(named) < len(files):
        other = next(file for file in files if file not in named)
        warn(f"{other.path} names no colour, unlike the bands beside it, and is left out.")
    if len(named) == len(colours) > 1:
        return [colours[name] for name in _USUAL_ORDER if name in colours]
    return named if len(named) > 1 else files


def _by_colour(labels: dict[RasterFile, str]) -> dict[str, RasterFile]:
    meant: dict[str | float, RasterFile] = {}
    for file, label in labels.items():
        if (meaning := _meaning(label)) and meant.setdefault(meaning, file) is not file:
            raise InputError(
                f"{meant[meaning].path} and {file.path} are both the band {meaning} of the same "
                "land. Give one file for each band, and map each flight or year alone."
            )
    wavelengths = dict(enumerate(each for each in meant if isinstance(each, float)))
    found = names_by_wavelength(wavelengths, list(wavelengths))
    nearest = {name: meant[wavelengths[index]] for index, name in found.items()}
    return nearest | {name: file for name, file in meant.items() if isinstance(name, str)}


def _stack(labels: dict[RasterFile, str]) -> RasterFile:
    """On the pixels of the finest band, where all the bands are."""
    finest = min(labels, key=lambda file: file.pixel_m)
    places = [_place(file, finest) for file in labels]
    left, top = np.round(np.max([place[:2] for place in places], axis=0)).astype(int).tolist()
    right, bottom = np.round(np.min([place[2:] for place in places], axis=0)).astype(int).tolist()
    rows, cols, cut = bottom - top, right - left, Affine.translation(left, top)
    nodata = next((file.nodata for file in labels if file.nodata is not None), None)
    root = Element("VRTDataset", rasterXSize=str(cols), rasterYSize=str(rows))
    with finest.opened() as dataset:
        stored = (dataset.transform @ cut).to_gdal()
        bits = dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS")
    SubElement(root, "GeoTransform").text = ",".join(map(repr, stored))
    masked = None
    for index, (file, label) in enumerate(labels.items()):
        source = partial(_add_source, f"{{{index}}}", file, places[index] - [left, top, left, top])
        band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[file.dtype]])
        texts = {"Description": label, "Scale": file.scales[0], "Offset": file.offsets[0]}
        _add_texts(band, texts | {"NoDataValue": nodata})
        if bits:
            structure = SubElement(band, "Metadata", domain="IMAGE_STRUCTURE")
            SubElement(structure, "MDI", key="NBITS").text = bits
        source(band, "1", file.nodata)
        if masked is None and (file.alpha_band or file.has_mask):
            masked = SubElement(SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte")
            source(masked, str(file.alpha_band or "mask,1"), None)
    is_alike = (rows, cols) == (finest.rows, finest.cols)
    return replace(
        finest,
        path=next(iter(labels)).path,
        rows=rows,
        cols=cols,
        transform=finest.transform @ cut,
        parts=finest.parts if is_alike else (Window(0, 0, cols, rows),),
        nodata=nodata,
        has_mask=masked is not None,
        alpha_band=None,
        scales=tuple(file.scales[0] for file in labels),
        offsets=tuple(file.offsets[0] for file in labels),
        band_files=tuple(file.path for file in labels),
        vrt=tostring(root, "unicode"),
    )


def _place(file: RasterFile, finest: RasterFile) -> np.ndarray:
    """The file's left, top, right and bottom in the pixels of the finest."""
    if file.dtype != finest.dtype:
        raise InputError(
            f"{file.path} holds {file.dtype}, but {finest.path} holds {finest.dtype}, so they "
            "cannot be bands of one image. Give only the bands, exported alike."
        )
    a, b, c, d, e, f = (~finest.transform @ file.counted_in(finest.frame).transform)[:6]
    is_turned = max(abs(b) * file.rows, abs(d) * file.cols) > 0.5
    if is_turned or min(a, e) <= 0 or not file.lies_in(finest.frame):
        raise InputError(
            f"{file.path} and {finest.path} are bands of one image, but differ in their CRS or "
            "direction. Export them on one grid."
        )
    return np.round([c, f, c + a * file.cols, f + e * file.rows], 3)


def _add_source(
    name: str, file: RasterFile, place: np.ndarray, band: Element, number: str, nodata: float | None
) -> None:
    source = SubElement(band, "SimpleSource" if nodata is None else "ComplexSource")
    _add_texts(source, {"SourceFilename": name, "SourceBand": number})
    _add_texts(source, {"NODATA": nodata})
    boxes = {
        "SrcRect": (0, 0, file.cols, file.rows),
        "DstRect": (*place[:2], *place[2:] - place[:2]),
    }
    for tag, box in boxes.items():
        SubElement(
            source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(str, box), strict=True))
        )


def _add_texts(parent: Element, texts: dict[str, object]) -> None:
    for tag, value in texts.items():
        if value is not None:
            SubElement(parent, tag).text = str(value)
