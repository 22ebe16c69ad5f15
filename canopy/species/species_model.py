"""A trained species model: its classifier, the imagery for which it holds, and its JSON file."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from canopy import __version__
from canopy.core.errors import InputError
from canopy.core.options import Options
from canopy.core.raster import Band
from canopy.files.atomic import atomic_write
from canopy.files.text import read_versioned
from canopy.species.classifiers import Discriminant, Features
from canopy.species.maximum_likelihood import MaximumLikelihood
from canopy.species.signatures import HEIGHT_FEATURES, Signature

# Beyond this many, bands are known by their place in the file, not by a colour's name.
MOST_NAMED_BANDS = 15
_WAVELENGTH_TOLERANCE_NM = {"named": 25.0, "numbered": 5.0}

FORMAT = "canopy species model"
FORMAT_VERSION = 2

Classifier = Discriminant | MaximumLikelihood


@dataclass(frozen=True, kw_only=True)
class Validation(Options):
    """Held-out results. `confusion[i][j]` counts crowns of `labels[i]` named `labels[j]`.

    `error_correlation` is between the errors of neighbouring crowns' probabilities.
    """

    grouped_by: str
    groups: int
    accuracy: float
    macro_f1: float
    labels: tuple[str, ...]
    confusion: tuple[tuple[int, ...], ...]
    recall: tuple[float, ...] = ()
    precision: tuple[float, ...] = ()
    error_correlation: float | None = None


@dataclass(frozen=True, kw_only=True)
class TrainedBand(Options):
    """A band, and the range of the training crowns' signatures in it."""

    name: str
    wavelength_nm: float | None
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class SpeciesModel(Options):
    """Exactly one of the two classifiers is set.

    `band_numbers` are those that the user chose, and `band_descriptions` the image's for them.
    """

    signature: Signature
    uses_heights: bool
    validation: Validation
    bands: tuple[TrainedBand, ...]
    discriminant: Discriminant | None
    leckie: MaximumLikelihood | None
    band_numbers: tuple[int, ...] = ()
    band_descriptions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        heights_m = np.ones((1, len(HEIGHT_FEATURES) * self.uses_heights))
        try:
            self.classifier.classify(Features(np.ones((1, len(self.bands))), heights_m))
        except (ValueError, IndexError) as error:
            raise InputError("Its classifier does not fit its bands and species.") from error

    def to_mapping(self) -> dict[str, Any]:
        """What is absent is null: unlike a setting, it is not "auto"."""
        stored = super().to_mapping()
        stored["bands"] = [asdict(band) for band in self.bands]
        if self.discriminant and not self.discriminant.kernel:
            stored["discriminant"]["kernel"] = None
        return stored | {"leckie" if self.discriminant else "discriminant": None}

    @property
    def classifier(self) -> Classifier:
        classifier = self.discriminant or self.leckie
        if classifier is None:
            raise InputError("It has no classifier.")
        return classifier

    def band_order(self, bands: Sequence[Band], source: str) -> list[int]:
        """Where each of the model's bands is in an image, which must have the same ones."""
        wanted, names = [band.name for band in self.bands], [band.name for band in bands]
        named = len(wanted) <= MOST_NAMED_BANDS
        if len(names) != len(wanted) or (named and set(names) != set(wanted)):
            raise InputError(
                f"{source} has {_list(names)}, but the model was trained on {_list(wanted)}. "
                "Name the bands with --bands if they are the same, or train on this imagery."
            )
        order = [names.index(name) for name in wanted] if named else list(range(len(names)))
        tolerance_nm = _WAVELENGTH_TOLERANCE_NM["named" if named else "numbered"]
        for trained, index in zip(self.bands, order, strict=True):
            found_nm, trained_nm = bands[index].wavelength_nm, trained.wavelength_nm
            if found_nm and trained_nm and abs(found_nm - trained_nm) > tolerance_nm:
                raise InputError(
                    f"{source} has band {index + 1} at {found_nm:g} nm, but the model's is at "
                    f"{trained_nm:g} nm. Train a model on this sensor's imagery."
                )
        return order

    def unfamiliar(self, spectra: np.ndarray) -> np.ndarray:
        """The crowns that lie outside the training range in a third of the bands or more."""
        low, high = np.array([(band.low, band.high) for band in self.bands]).T
        return ((spectra < low) | (spectra > high)).mean(axis=1) >= 1 / 3


def _list(names: Sequence[str]) -> str:
    return f"the bands {','.join(names)}" if len(names) <= 8 else f"{len(names)} bands"


def write_model(path: Path, model: SpeciesModel) -> None:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "canopy_version": __version__}
    text = json.dumps(head | {"model": model.to_mapping()}, ensure_ascii=False, allow_nan=False)
    with atomic_write(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_model(path: Path) -> SpeciesModel:
    remedy = "Give a file written by `canopy species train`."
    record = read_versioned(path, FORMAT_VERSION, if_damaged=remedy)
    if record.get("format") != FORMAT or not isinstance(record.get("model"), dict):
        raise InputError(f"{path} is not a whole species model. {remedy}")
    try:
        model = SpeciesModel.from_mapping(record["model"])
    except InputError as error:
        raise InputError(f"{path} is damaged. {error} Train the model again.") from error
    if record["format_version"] == 1 and model.leckie:
        return replace(model, leckie=_with_dark_thirds(model.leckie))
    return model


def _with_dark_thirds(leckie: MaximumLikelihood) -> MaximumLikelihood:
    """Version 1 calls the darkest third of a species shaded, which composition must not omit."""
    classes = list(leckie.subclasses)
    for at, each in enumerate(classes):
        if [c.name for c in classes[at : at + 3]] == ["shaded", "normal", "bright"]:
            classes[at] = replace(each, name="dark")
    return replace(leckie, subclasses=tuple(classes))
