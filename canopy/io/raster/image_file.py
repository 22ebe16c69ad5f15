"""One image file: what its bands are, and what value means full brightness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.windows import Window

from canopy.core.errors import InputError, warn
from canopy.core.raster import Band
from canopy.io.raster.access import envi_tags
from canopy.io.raster.bands import Channel, choose_channels, lacks_blue, looks_infrared
from canopy.io.raster.file import RasterFile, is_searched_whole, patches, sample_values, spread

# The usual values of full brightness, each with the most that glare adds to it.
_FULL_SCALES = ((1.0, 2.5), (255.0, 300.0), (10_000.0, 16_384.0), (65_535.0, 70_000.0))
_CORNER_PIXELS = 4
_OTHER_CAMERAS = {
    "a drone camera with no blue": (("green", "red", "rededge", "nir"), lacks_blue),
    "colour infrared": (("nir", "red", "green", "blue"), looks_infrared),
}
_MOST_SATURATED_SHARE = 0.05


@dataclass(frozen=True)
class ImageFile:
    """An image's file and bands. `full_scale` is None until the mosaic has decided it."""

    file: RasterFile
    channels: tuple[Channel, ...]
    full_scale: float | None
    descriptions: tuple[str | None, ...]

    @property
    def sources(self) -> list[int]:
        return [index for channel in self.channels for index in channel.sources]

    @property
    def names(self) -> str:
        return ",".join(channel.band.name for channel in self.channels)

    @property
    def may_be_misread(self) -> bool:
        return self.channels[0].assumed and self.names in ("red,green,blue", "red,green,blue,nir")

    def renamed(self, names: Sequence[str]) -> "ImageFile":
        named = zip(self.channels, names, strict=False)
        return replace(self, channels=tuple(replace(c, band=Band(name)) for c, name in named))

    def in_order_of(self, other: "ImageFile") -> "ImageFile":
        """With its bands in the other's order, if both have the same ones."""
        for own, wanted in zip(self._band_labels(), other._band_labels(), strict=True):
            if len(set(own)) == len(own) == len(wanted) and set(own) == set(wanted):
                if own == wanted:
                    break
                sources = [self.channels[own.index(label)].sources for label in wanted]
                paired = zip(other.channels, sources, strict=True)
                return replace(self, channels=tuple(replace(c, sources=s) for c, s in paired))
        return self

    def _band_labels(self) -> list[list[object]]:
        """Three ways to tell its bands apart, the surest first."""
        return [
            [channel.band.wavelength_nm for channel in self.channels],
            [self.descriptions[channel.sources[0] - 1] for channel in self.channels],
            [channel.band.name for channel in self.channels],
        ]

    def brightness(self, stored: np.ndarray) -> np.ndarray:
        """From the float32 values of `sources`, which it changes, to channels of about 0 to 1."""
        for band, index in zip(stored, self.sources, strict=True):
            scale, offset = self.file.scales[index - 1], self.file.offsets[index - 1]
            if (scale, offset) != (1, 0):
                band *= scale
                band += offset
        if len(stored) > len(self.channels):
            starts = np.cumsum([len(channel.sources) for channel in self.channels])[:-1]
            stored = np.stack([sum(group) / len(group) for group in np.split(stored, starts)])
        stored /= self.full_scale or 1
        return stored


def inspect_image(file: RasterFile, bands: str | None, all_bands: bool) -> ImageFile:
    with file.opened() as dataset:
        if dataset.colorinterp[0] == ColorInterp.palette:
            raise InputError(
                f"{file.path} holds palette numbers, not brightness. "
                "Convert it with gdal_translate -expand rgb."
            )
        file, usable = _usable_bands(file, dataset)
        channels = choose_channels(file.path, dataset, usable, bands, all_bands)
        if any(file.alpha_band in channel.sources for channel in channels):
            file = replace(file, alpha_band=None)
        if file.nodata is None:
            file = replace(file, nodata=_collar_value(file, dataset, usable))
        return ImageFile(file, channels, _declared_full_scale(file, dataset), dataset.descriptions)


def with_full_scales(images: Sequence[ImageFile]) -> list[ImageFile]:
    """Decide the scale once for all files that are stored alike, so that no seam shows."""
    scales = {}
    for kind in {_storage(image) for image in images if image.full_scale is None}:
        alike = [image for image in images if _storage(image) == kind]
        brightest = max(map(_brightest, spread(alike))) or max(map(_brightest, spread(alike, 64)))
        scales[kind] = next((full for full, most in _FULL_SCALES if brightest <= most), brightest)
    return [
        image if image.full_scale else replace(image, full_scale=scales[_storage(image)])
        for image in images
    ]


def with_settled_bands(images: Sequence[ImageFile]) -> list[ImageFile]:
    """Decide once for all files whether unnamed bands are in another order, and say what holds."""
    samples = [(image, _sample(image)) for image in spread(images)]
    is_searched = all(is_searched_whole(image.file, len(image.sources)) for image in images)
    if is_searched and len(samples) == len(images) and not any(v.size for _, v in samples):
        warn(f"{images[0].file.path} holds only nodata, so it shows no trees. Check its export.")
    doubtful = [values for image, values in samples if values.size and image.may_be_misread]
    for kind, (names, fits) in _OTHER_CAMERAS.items():
        if 2 * sum(map(fits, doubtful)) > len(doubtful):
            images = [image.renamed(names) if image.may_be_misread else image for image in images]
            first = next(image for image in images if image.channels[0].assumed)
            warn(
                f"{first.file.path} does not name its bands, and looks like {kind}, so it is read "
                f"as {first.names}. Otherwise pass --bands, such as --bands red,green,blue."
            )
            return images
    if counted := [image for image in images if image.channels[0].by_count]:
        warn(
            f"The image does not name all of its bands, so {counted[0].names} was assumed. "
            "Otherwise pass --bands, such as --bands nir,red,green."
        )
    return list(images)


def _sample(image: ImageFile) -> np.ndarray:
    """Brightness (channel, pixel), before it is divided by the full scale."""
    stored = sample_values(image.file, image.sources).astype(np.float32)
    return replace(image, full_scale=1.0).brightness(stored)


def _storage(image: ImageFile) -> tuple[str, bool]:
    return image.file.dtype, _is_scaled(image.file)


def _is_scaled(file: RasterFile) -> bool:
    return any(scale != 1 for scale in file.scales) or any(file.offsets)


def _brightest(image: ImageFile) -> float:
    values = _sample(image)
    return float(np.percentile(values, 99.5)) if values.size else 0.0


def _declared_full_scale(file: RasterFile, dataset: DatasetReader) -> float | None:
    if _is_scaled(file):
        return None
    factor = envi_tags(dataset).get("reflectance_scale_factor", "")
    if factor.replace(".", "", 1).isdecimal() and float(factor) > 0:
        return float(factor)
    bits = dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS", "")
    if bits.isdecimal() and np.dtype(file.dtype).kind == "u":
        return 2.0 ** int(bits) - 1
    return 255.0 if file.dtype == "uint8" else None


def _usable_bands(file: RasterFile, dataset: DatasetReader) -> tuple[RasterFile, list[int]]:
    """Tell alpha from near infrared by its values, since writers mislabel both ways."""
    usable = list(dataset.indexes)
    if dataset.count == 4 or file.alpha_band:
        last = np.stack([dataset.read(dataset.count, window=window) for window in patches(file)])
        opaque = (last == 255) | (last == 65535)
        if file.alpha_band:
            is_alpha = np.mean((last == 0) | opaque | (last == last.max())) > 0.5
        else:
            is_alpha = opaque.any() and ((last == 0) | opaque).all()
        file = replace(file, alpha_band=dataset.count if is_alpha else None)
        return file, usable[:-1] if is_alpha else usable
    if dataset.count > 4:
        # A cube may blank its water bands, which must not make every pixel a hole.
        found = patches(file)
        values = dataset.read(window=found[len(found) // 2])
        filled = ((values > -9999) & (values != file.nodata)).any(axis=(1, 2))
        usable = [index for index in usable if filled[index - 1]] or usable
    return file, usable


def _collar_value(file: RasterFile, dataset: DatasetReader, bands: Sequence[int]) -> int | None:
    """A pure black or white corner is the sign of a collar that is not declared as nodata."""
    side = _CORNER_PIXELS
    if min(file.rows, file.cols) <= side:
        return None
    corners = [
        dataset.read(spread(bands), window=Window(col, row, side, side))
        for row in (0, file.rows - side)
        for col in (0, file.cols - side)
    ]
    if any((corner == 0).all() for corner in corners):
        return 0
    is_colour = file.dtype == "uint8" and len(bands) >= 3
    if is_colour and any((corner == 255).all() for corner in corners):
        # A collar turns white in all bands at once. Over-exposure does so one band after another.
        pixels = sample_values(replace(file, nodata=255), spread(bands))
        if (pixels == 255).any(axis=0).sum() <= _MOST_SATURATED_SHARE * pixels.shape[1]:
            return 255
    return None
