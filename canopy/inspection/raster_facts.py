"""The facts of CHMs and images."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from canopy.coordinates.crs import describe
from canopy.coordinates.map_frame import wanted_frame
from canopy.inspection.findings import Facts, Findings, Layer, place
from canopy.io.raster.access import data_file, opened
from canopy.io.raster.chm_file import heights_m
from canopy.io.raster.file import RasterFile, check_raster, inspect_raster, sample_values
from canopy.io.raster.image_file import ImageFile, inspect_image, with_settled_bands
from canopy.io.raster.mosaic import ImageMosaic, Mosaic
from canopy.mapping.inputs import open_rasters
from canopy.mapping.request import Request
from canopy.mapping.settings import SurveyOptions


def describe_rasters(
    kind: str,
    paths: Sequence[Path],
    request: Request,
    is_lead: bool,
    options: SurveyOptions,
    findings: Findings,
    quick: bool,
    advance: Callable[[], None],
) -> tuple[Layer | None, list[Facts]]:
    """The sound files of one kind: as a layer if they make one, and one by one."""
    files = {}
    for path in paths:
        with findings.watching(warnings=False):  # The mosaic gives them, below.
            facts = _file_facts(kind, data_file(path), request, options)
            if not quick:
                check_raster(path)
            files[path] = {"path": str(path), "kind": kind, **facts}
        advance()
    layer, listed = None, list(files.values())
    if files:
        with findings.watching():
            mosaic = open_rasters(kind, list(files), request, options)
            mosaic = mosaic.leading(wanted_frame(request.to_crs)) if is_lead else mosaic
            if isinstance(mosaic, ImageMosaic):
                _describe_stacks(mosaic, files, findings)
            layer = Layer(mosaic.frame, mosaic.footprints(), _layer_facts(mosaic, listed), mosaic)
            if isinstance(mosaic, ImageMosaic) and mosaic.bands_assumed:
                names = ",".join(band.name for band in mosaic.bands)
                findings.add("note", f"The bands are assumed to be {names}. If not, give --bands.")
            for file in mosaic.files if is_lead else ():
                if not file.counted_in(mosaic.frame).lies_in(mosaic.frame):
                    findings.add(
                        "note",
                        f"{file.path} is reprojected to {describe(mosaic.frame)}. "
                        "If its CRS is wrong, give the true one with --crs.",
                    )
    return layer, listed


def _describe_stacks(mosaic: ImageMosaic, files: dict[Path, Facts], findings: Findings) -> None:
    for image in (image for image in mosaic.images if image.file.band_files):
        bands = _band_facts(image)
        for number, path in enumerate(image.file.band_files, 1):
            files[path]["bands"] = [b | {"from": [1]} for b in bands if number in b["from"]]
        findings.add(
            "note",
            f"{image.file.path} and the other one-band files of the same land are stacked as "
            f"{','.join(band['name'] for band in bands)}. If that is wrong, give --bands.",
        )


def _layer_facts(mosaic: Mosaic, files: list[Facts]) -> Facts:
    facts: Facts = {"pixel_m": mosaic.pixel_m}
    if isinstance(mosaic, ImageMosaic):
        return facts | {"bands": _band_facts(mosaic.images[0])}
    ends_m = [end for file in files for end in file["sampled_z_range_m"] or ()]
    return facts | {"sampled_z_range_m": [min(ends_m), max(ends_m)] if ends_m else None}


def _file_facts(kind: str, path: Path, request: Request, options: SurveyOptions) -> Facts:
    if kind == "image":
        return _image_facts(path, options)
    (file,) = open_rasters(kind, path, request, options).files
    with opened(path) as dataset:
        z_m = heights_m(file, sample_values(file, dataset, [1])[0].astype(np.float64))
    ends_m = [round(float(end), 3) for end in (z_m.min(), z_m.max())] if z_m.size else None
    return _header_facts(file) | {"sampled_z_range_m": ends_m}


def _image_facts(path: Path, options: SurveyOptions) -> Facts:
    file = inspect_raster(path, options.crs, options.pixel_size_m)
    # One band may be part of a stack, and then --bands names those of the stack.
    image = inspect_image(file, None if file.is_one_band else options.bands, all_bands=False)
    return _header_facts(file) | {"bands": _band_facts(*with_settled_bands([image]))}


def _band_facts(image: ImageFile) -> list[Facts]:
    return [
        {"name": c.band.name, "wavelength_nm": c.band.wavelength_nm, "from": list(c.sources)}
        for c in image.channels
    ]


def _header_facts(file: RasterFile) -> Facts:
    with file.opened() as dataset:
        name, band_count = dataset.driver, dataset.count
    return {
        "format": f"{name}, {file.dtype}",
        **place(file.frame, file.bounds(file.frame)),
        "columns": file.cols,
        "rows": file.rows,
        "band_count": band_count,
        "pixel_m": file.pixel_m,
    }
