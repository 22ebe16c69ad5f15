"""Which of a file's bands is which: from the user, the metadata, the pixels or an assumption."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader

from canopy.core.errors import FaultyInput, InputError, suggest, warn
from canopy.core.raster import Band
from canopy.io.raster.access import envi_tags

_NAMES = ("blue", "green", "red", "rededge", "nir", "pan")
_SYNONYMS = {
    **{name: name for name in _NAMES},
    **{"r": "red", "g": "green", "b": "blue", "re": "rededge", "ir": "nir", "n": "nir"},
    **{"nearinfrared": "nir", "nearir": "nir", "infrared": "nir", "nir1": "nir"},
    **{"panchromatic": "pan", "grey": "pan", "gray": "pan"},
}
_SKIPPED = ("", "-", "_", "skip", "alpha")

# Each colour's centre, the half-width averaged in a hyperspectral cube, and the range within
# which a lone band earns the name, all in nanometres.
_COLOURS = {
    "blue": (465, 15, (420, 510)),
    "green": (550, 15, (510, 600)),
    "red": (665, 15, (600, 695)),
    "rededge": (715, 10, (695, 750)),
    "nir": (825, 25, (750, 1000)),
}
_ASSUMED = {
    1: ("pan",),
    3: ("red", "green", "blue"),
    4: ("red", "green", "blue", "nir"),
    5: ("blue", "green", "red", "rededge", "nir"),
}
_HYPERSPECTRAL_BANDS = 16
# NEON's spectrometer, whole or without its water bands, which all lie beyond the near infrared.
_NEON_COUNTS = (369, 426)
_NEON_FIRST_NM, _NEON_STEP_NM, _NEON_UNBROKEN_BANDS = 383.5, 5.008, 190

_HAZE = 0.05  # of the mean brightness, so that the ratios in shadows do not run wild
_REDDEST_SHARE = 0.1
_LEAST_THIRD_BAND, _LEAST_EVIDENCE = -0.05, 0.7
_LEAST_FOLLOWING, _LEAST_RED_EDGE = 0.35, 0.15


def parse_bands(text: str, path: Path, count: int, usable_count: int) -> dict[int, str]:
    items = [item.strip().lower() for item in text.split(",")]
    numbered = ["=" in item for item in items]
    example = "such as --bands nir,red,green or --bands red=58,nir=90"
    if any(numbered) != all(numbered):
        raise InputError(f"--bands {text} mixes two forms. Use one, {example}.")
    if not any(numbered) and not usable_count <= len(items) <= count:
        raise InputError(
            f"--bands {text} names {len(items)} bands, but {path} has {count}. "
            f"Name each in order (- skips one) or give numbers, {example}."
        )
    names: dict[int, str] = {}
    for position, item in enumerate(items, 1):
        word, _, number = (part.strip() for part in item.partition("="))
        if word in _SKIPPED:
            continue
        name = _SYNONYMS.get(re.sub(r"[\s_-]", "", word))
        if name is None and not re.fullmatch(r"band_\d+", word):
            raise InputError(f"--bands has the unknown name '{word}'. {suggest(word, _NAMES)}")
        index = position if "=" not in item else int(number) if number.isdecimal() else 0
        if not 1 <= index <= count:
            raise InputError(f"--bands has {item}, but the bands of {path} are 1 to {count}.")
        if index in names or (name or word) in names.values():
            raise InputError(f"--bands {text} uses a name or a band twice. Give each once.")
        names[index] = name or word
    if not names:
        raise InputError(f"--bands {text} names no band. Name at least one, {example}.")
    return names


def name_in(description: str) -> str | None:
    """The one colour in a text such as `ortho_nir`, `Band 4 (Red edge)` or `B2 green 560nm`."""
    text = re.sub(r"red[\W_]?edge", "rededge", description.lower())
    text = re.sub(r"(short[\W_]?wave|thermal|mid)[\W_]?(infra[\W_]?red|ir)", "", text)
    text = re.sub(r"(near[\W_]?)?infra[\W_]?red", "nir", text)
    words = re.findall(r"[a-z]+", re.sub(r"band|b\d+|\d\s*nm", " ", text))
    # A lone letter is a colour only when it is all that is said.
    names = {_SYNONYMS.get(word) for word in words if len(word) > 2 or len(words) == 1} - {None}
    return names.pop() if len(names) == 1 else None


@dataclass(frozen=True)
class Channel:
    """A band of the image, as the mean of these bands of the file, counted from 1.

    An `assumed` name rests on colour tags, which prove little, or `by_count` of the bands alone.
    """

    band: Band
    sources: tuple[int, ...]
    assumed: bool = False
    by_count: bool = False


def choose_channels(
    path: Path, dataset: DatasetReader, usable: Sequence[int], named: str | None, all_bands: bool
) -> tuple[Channel, ...]:
    """The image's bands. `usable` leaves out an alpha band, and bands that hold no data."""
    wavelengths = declared_wavelengths(dataset)
    usable = [index for index in usable if index not in _bad_bands(dataset)]
    assumed = by_count = False
    if named:
        names = parse_bands(named, path, dataset.count, len(usable))
        _warn_if_contradicted(names, dataset, wavelengths)
    elif len(usable) >= _HYPERSPECTRAL_BANDS:
        wavelengths = wavelengths or _assumed_wavelengths(path, dataset.count, all_bands)
        names = names_by_wavelength(wavelengths, usable)
        if not all_bands:
            return _averaged(path, wavelengths, usable, names)
    else:
        names = _declared_names(dataset, wavelengths, usable)
        assumed = not names and len(usable) > 1
        names = names or _tagged_names(dataset, usable)
        by_count = not names and len(usable) in (3, 4, 5)
        names = names or _assumed_names(usable)
    kept = list(names) if named and not all_bands else sorted({*usable, *names})
    bands = {i: Band(names.get(i, f"band_{i}"), wavelengths.get(i)) for i in kept}
    return tuple(Channel(band, (index,), assumed, by_count) for index, band in bands.items())


def _warn_if_contradicted(
    names: dict[int, str], dataset: DatasetReader, wavelengths: dict[int, float]
) -> None:
    for index, name in names.items():
        own = name_in(dataset.descriptions[index - 1] or "")
        own = own or names_by_wavelength(wavelengths, [index]).get(index)
        if own and own != name and {own, name} <= _COLOURS.keys():
            fault = (
                f"--bands calls band {index} {name}, but the image itself says that it is {own}. "
                "--bands is followed. Leave it out unless the image's own names are wrong."
            )
            warn(FaultyInput(fault))
            return


def declared_wavelengths(dataset: DatasetReader) -> dict[int, float]:
    found = {}
    for index, description in zip(dataset.indexes, dataset.descriptions, strict=True):
        tags = {key.lower(): value for key, value in dataset.tags(index).items()}
        text = tags.get("wavelength") or dataset.tags(index, "IMAGERY").get("CENTRAL_WAVELENGTH_UM")
        number = re.match(r"\s*(\d+(?:\.\d+)?(?:e[-+]?\d+)?)", text or "", re.I) or re.search(
            r"(\d+(?:\.\d+)?)\s*(?:nm|nanomet|[uµ]m|micro)", description or "", re.I
        )
        if number:
            value = float(number[1])
            found[index] = round(value * 1000 if value < 20 else value, 3)
    return found


def _bad_bands(dataset: DatasetReader) -> set[int]:
    flags = envi_tags(dataset).get("bbl", "").strip("{} ").split(",")
    return {index for index, flag in enumerate(flags, 1) if re.fullmatch(r"\s*0[.0]*\s*", flag)}


def _assumed_wavelengths(path: Path, count: int, all_bands: bool) -> dict[int, float]:
    if count in _NEON_COUNTS:
        warn(
            f"The image has {count} bands and no wavelengths, so NEON's were assumed: 5 nm apart "
            "from 384 nm. Otherwise name them, such as --bands green=35,red=58,nir=90."
        )
        known = count if count == max(_NEON_COUNTS) else _NEON_UNBROKEN_BANDS
        return {i + 1: round(_NEON_FIRST_NM + i * _NEON_STEP_NM, 1) for i in range(known)}
    if all_bands:
        return {}
    warn(
        f"The image has {count} bands and no wavelengths, so they were assumed to run evenly from "
        "400 to 1000 nm. Otherwise name them, such as --bands green=35,red=58,nir=90."
    )
    return dict(enumerate(np.linspace(400, 1000, count).round(1).tolist(), 1))


def names_by_wavelength(wavelengths: dict[int, float], usable: Sequence[int]) -> dict[int, str]:
    names = {}
    for name, (centre, _, (low, high)) in _COLOURS.items():
        fits = [index for index in usable if low <= wavelengths.get(index, 0) < high]
        if fits:
            names[min((abs(wavelengths[index] - centre), index) for index in fits)[1]] = name
    return names


def _averaged(
    path: Path, wavelengths: dict[int, float], usable: Sequence[int], names: dict[int, str]
) -> tuple[Channel, ...]:
    if not names:
        raise InputError(
            f"{path} has no band from 420 to 1000 nm. Choose one with --bands, such as pan=1."
        )
    channels = []
    for nearest, name in names.items():
        centre, half_width, _ = _COLOURS[name]
        close = [i for i in usable if abs(wavelengths.get(i, 0) - centre) <= half_width]
        sources = tuple(close or [nearest])
        mean_nm = round(sum(wavelengths[index] for index in sources) / len(sources), 1)
        channels.append(Channel(Band(name, mean_nm), sources))
    return tuple(channels)


def _declared_names(
    dataset: DatasetReader, wavelengths: dict[int, float], usable: Sequence[int]
) -> dict[int, str]:
    described = {i: name_in(dataset.descriptions[i - 1] or "") for i in usable}
    # Of `nir2`, `nir1` and `nir`, the plainest name wins, and then the lowest number.
    texts = {i: re.sub(r"[\W_]", "", (dataset.descriptions[i - 1] or "").lower()) for i in usable}
    described = {i: described[i] for i in sorted(usable, key=lambda i: (len(texts[i]), texts[i]))}
    for found in (described, names_by_wavelength(wavelengths, usable)):
        if len(names := _first_of_each(found)) >= min(2, len(usable)):
            if found is described and len(usable) in (3, 4) and len(names) < len(usable):
                _warn_of_unknown(dataset, [index for index in usable if index not in names])
            return names
    _warn_of_unknown(dataset, [index for index in usable if len(usable) > 1 and described[index]])
    return {}


def _warn_of_unknown(dataset: DatasetReader, indexes: Sequence[int]) -> None:
    if indexes:
        said = ", ".join(f"'{(text or '')[:30]}'" for text in dataset.descriptions[:5])
        warn(
            f"The image describes its bands as {said}, and not all of that was understood. "
            "Name them with --bands, such as --bands nir,red,green."
        )


def _tagged_names(dataset: DatasetReader, usable: Sequence[int]) -> dict[int, str]:
    """Colour tags prove little, since GDAL sets RGB on any three bytes."""
    tagged = {i: name_in(dataset.colorinterp[i - 1].name.replace("gray", "")) for i in usable}
    if list(tagged.values()) == ["red", "green", "blue", None]:
        return {}  # the fourth band needs an assumption, and the user should hear of it
    names = _first_of_each(tagged)
    return names if len(names) >= min(2, len(usable)) else {}


def _first_of_each(found: Mapping[int, str | None]) -> dict[int, str]:
    firsts = {name: index for index, name in reversed(list(found.items())) if name}
    return {index: name for name, index in firsts.items()}


def _assumed_names(usable: Sequence[int]) -> dict[int, str]:
    names = _ASSUMED.get(len(usable), ())
    if not names:
        warn(
            f"The image does not say what its {len(usable)} bands are, so none has a colour. "
            "Name them with --bands, such as --bands red=3,nir=4."
        )
    return dict(zip(usable, names, strict=False))


def looks_infrared(values: np.ndarray) -> bool:
    """Whether the first three rows of brightness are near infrared, red and green.

    Visible bands rise and fall together, while near infrared goes its own way and outshines red
    on leaves. Red soil and roofs shine in the first band too, but are darkest in the third.
    """
    values = values[:3].clip(0)
    if not values.std(axis=1).all():
        return False
    first, second, third = np.log(values + _HAZE * values.mean())
    first, third = first - second, third - second
    if not (first.std() and third.std()):
        return False
    reddest = first >= np.quantile(first, 1 - _REDDEST_SHARE)
    evidence = np.log(first.std() / third.std()) + np.median(first[reddest])
    return bool(evidence > _LEAST_EVIDENCE and np.median(third[reddest]) > _LEAST_THIRD_BAND)


def lacks_blue(values: np.ndarray) -> bool:
    """Whether four rows of brightness are green, red, red edge and near infrared.

    Leaves are dark in blue. In the red edge they outshine both visible bands, and the more so the
    more they do in near infrared.
    """
    if len(values) != 4:
        return False
    logs = np.log(values.clip(0) + _HAZE * abs(values).mean() + 1e-9)
    third, fourth = logs[2:] - logs[:2].mean(axis=0)
    # In colour infrared, the first two bands differ about twice as much as the fourth and they.
    if not third.std() or (logs[0] - logs[1]).std() >= 1.2 * fourth.std():
        return False
    leafiest = fourth >= np.quantile(fourth, 1 - _REDDEST_SHARE)
    follows = np.cov(third, fourth)[0, 1] / fourth.var()
    edge, nir = np.median(third[leafiest]), np.median(fourth[leafiest])
    return bool(follows > _LEAST_FOLLOWING and _LEAST_RED_EDGE < edge < nir - _LEAST_RED_EDGE / 2)
