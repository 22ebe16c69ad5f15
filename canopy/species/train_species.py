"""`train_species`: from labelled crowns to a model file, and its accuracy on held-out crowns."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pandas import DataFrame, Series, concat
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

from canopy.core.errors import InputError, collecting_warnings, deferred_warnings, suggest, warn
from canopy.core.options import Options, option
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.raster.mosaic import ImageMosaic, Names, open_chms, open_images
from canopy.io.vector.features import in_map_units, with_columns
from canopy.io.vector.layers import write_layer
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import Layer, labels_in, name_of, read_layer, species_in
from canopy.results.species_columns import PROBABILITY, UNHEALTHY, column_names
from canopy.species.classifiers import (
    Discriminant,
    Samples,
    fit_discriminant,
    fold_masks,
    spatial_groups,
)
from canopy.species.crown_features import FeatureReader, band_numbers, described_bands, naming_bands
from canopy.species.field_stems import label_crowns
from canopy.species.maximum_likelihood import fit_maximum_likelihood, with_unhealthy_pooled
from canopy.species.signatures import Signature
from canopy.species.species_model import (
    MOST_NAMED_BANDS,
    Classifier,
    SpeciesModel,
    TrainedBand,
    Validation,
    write_model,
)

_LEAST_CROWNS = 5
_OTHER = "other"


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(Options):
    classifier: Literal["ensemble", "discriminant", "leckie"] = "ensemble"
    signature: Signature | None = None
    outlier_level: float = option(0.001, "The tail that is left unclassified.", low=0, high=0.5)
    min_crowns: int = option(1, "A species with fewer crowns is rare.", low=1)
    rare: Literal["merge", "drop"] = "merge"

    def signature_for(self, band_count: int) -> Signature:
        usual: Signature = "centre" if band_count > MOST_NAMED_BANDS else "mean"
        return self.signature or ("lit" if self.classifier == "leckie" else usual)

    def fit(self, samples: Samples) -> Classifier:
        if self.classifier == "leckie":
            return fit_maximum_likelihood(samples, self.outlier_level)
        return fit_discriminant(samples, self.classifier == "ensemble")


@deferred_warnings()
def train_species(
    crowns: Layer,
    *,
    label: str,
    image: Names,
    out: PathLike,
    stems: Layer | None = None,
    chm: Names | None = None,
    classifier: Literal["ensemble", "discriminant", "leckie"] = "ensemble",
    signature: Signature | None = None,
    subclass: str | None = None,
    outlier_level: float = TrainingOptions.outlier_level,
    min_crowns: int = 1,
    rare: Literal["merge", "drop"] = "merge",
    held_out: PathLike | None = None,
    group: str | None = None,
    bands: str | None = None,
    crs: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Learn species from labelled crowns, as `canopy species train` does.

    Parameters
    ----------
    crowns
        A vector file, a table, an output folder or a GeoDataFrame.
    label
        The column that names the species.
    image
        The imagery: files, folders or globs.
    out
        The model to write, ending in `.json`.
    stems
        Field stems that label the crowns above them. The named columns are then theirs.
    chm
        Canopy height models, to learn from heights too.
    classifier
        `ensemble`, `discriminant` for its linear discriminant alone, or `leckie` for maximum
        likelihood.
    signature
        The pixels that stand for a crown: `centre`, `mean` or `lit`. By default `lit` for `leckie`,
        and otherwise `mean`, or `centre` with more than 15 bands.
    subclass
        For `leckie`, the column of each crown's subclass. By default, they go by brightness.
    outlier_level
        For `leckie`, the tail of a subclass that is left unclassified.
    min_crowns
        A species with fewer crowns than this is rare.
    rare
        `merge` rare species into one class, "other", or `drop` them.
    held_out
        A GeoPackage to write, of each training crown with its columns and held-out prediction.
    group
        The column whose values are held out together. By default, plots or blocks of crowns are.
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1, or the only ones
        to use, as `2,3,4`. By default, as the file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    dict
        `accuracy`, `macro_f1`, and `labels` with their `recall`, `precision` and `confusion`, from
        five held-out folds. With stems, `stems` counts those that were used and left out.

    Examples
    --------
    >>> import canopy
    >>> crowns, image = "sample_data/savanna_trees.gpkg", "sample_data/savanna_cir.tif"
    >>> scores = canopy.train_species(crowns, label="species", image=image, out="oaks.json")
    >>> len(scores["labels"])
    2
    """
    options = TrainingOptions(
        classifier=classifier,
        signature=signature,
        outlier_level=outlier_level,
        min_crowns=min_crowns,
        rare=rare,
    )
    outputs = _checked_outputs(options, subclass, out, held_out)
    if numbers := band_numbers(bands):
        bands = naming_bands((f"band_{number}" for number in numbers), numbers)
    images = open_images(image, bands, crs, all_bands=classifier != "leckie" and not numbers)
    descriptions = described_bands(images, numbers)
    chms = open_chms(chm, crs) if chm else None
    source, role = (crowns, "crown layer") if stems is None else (stems, "stems")
    path, crowns_path = name_of(source, role), name_of(crowns, "crown layer")
    inputs = [path, crowns_path, *images.paths, *(chms.paths if chms else ())]
    check_overwrite(outputs, inputs, overwrite)

    layer, frame = read_layer(source, images.frame, role)
    counts = {}
    if stems is not None:
        species, _ = _classes(layer, label, subclass, path)
        layer, counts["stems"] = label_crowns(layer, species, path, crowns, frame)
    layer = layer[_classes(layer, label, subclass, path)[0] != ""]
    species, subclasses = _classes(layer, label, subclass, path)
    _require_enough(species, str(path))
    _warn_if_spellings_differ(species, path)

    signature = options.signature_for(len(images.bands))
    reader = FeatureReader(crowns_path, images, chms, signature)
    features = reader.read(layer.geometry.to_numpy(), with_pixels=True)
    reader.check_cover()
    used = features.complete
    _require_enough(species[used], f"The part of {path} that the rasters cover")
    species[used] = _without_rare(species[used], options, path)
    used &= species != ""
    layer = layer[used]
    grouped_by, neighbours = spatial_groups(shapely.get_coordinates(layer.centroid))
    samples = Samples(features.select(used), species[used], subclasses[used], neighbours)

    groups = labels_in(_column(layer, group, path)) if group else neighbours
    validation, predictions = cross_validate(samples, options, groups, group or grouped_by)
    model = _model(options.fit(samples), samples, signature, validation, images)
    if held_out is not None:
        table = with_columns(layer.reset_index(drop=True), predictions)
        with atomic_write(Path(held_out)) as draft:
            write_layer(draft, in_map_units(table, frame), "held_out")
    write_model(Path(out), replace(model, band_numbers=numbers, band_descriptions=descriptions))
    return validation.to_mapping() | counts


def _checked_outputs(
    options: TrainingOptions, subclass: str | None, out: PathLike, held_out: PathLike | None
) -> list[Path]:
    is_leckies = subclass or options.outlier_level != TrainingOptions.outlier_level
    if is_leckies and options.classifier != "leckie":
        raise InputError("--subclass and --outlier-level need --classifier leckie. Add that.")
    if options.rare == "drop" and options.min_crowns == 1:
        raise InputError("--rare drop needs --min-crowns, to say which species are rare. Add that.")
    for name, suffix, kind in (out, ".json", "model file"), (held_out, ".gpkg", "GeoPackage"):
        if name is not None and (Path(name).suffix.lower() != suffix or Path(name).is_dir()):
            raise InputError(f"{name} is no name for a {kind}. End it in {suffix}.")
    return [Path(name) for name in (out, held_out) if name is not None]


def _classes(
    layer: GeoDataFrame, label: str, subclass: str | None, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's species and subclass, or ''."""
    species = species_in(_column(layer, label, path))
    if not subclass:
        return species, np.full(len(layer), "", object)
    return with_unhealthy_pooled(species, species_in(_column(layer, subclass, path)))


def _column(layer: GeoDataFrame, name: str, path: Path) -> Series:
    names = [str(column) for column in layer.columns if column != layer.geometry.name]
    found = (
        name if name in names else {column.lower(): column for column in names}.get(name.lower())
    )
    if found is None:
        remedy = suggest(name, names) if names else "Add one that names each crown's species."
        raise InputError(f"{path} has no column '{name}'. {remedy}")
    return layer[found]


def _warn_if_spellings_differ(species: np.ndarray, path: Path) -> None:
    seen: dict[str, str] = {}
    for name in np.unique(species):
        if (first := seen.setdefault(name.lower(), name)) != name:
            warn(
                f"{path} has both '{first}' and '{name}', which count as two species. Respell one."
            )


def _require_enough(species: np.ndarray, source: str) -> None:
    counts = Counter(species.tolist()).most_common()
    if sum(count >= _LEAST_CROWNS for _, count in counts) < 2:
        commonest = ", ".join(f"{count} of {name}" for name, count in counts[:4]) or "none"
        raise InputError(
            f"{source} has too few training crowns ({commonest}). "
            f"Label at least {_LEAST_CROWNS} crowns each of two species."
        )


def _without_rare(species: np.ndarray, options: TrainingOptions, path: Path) -> np.ndarray:
    """Rare species become one class, or lose their label."""
    _, index, counts = np.unique(species, return_inverse=True, return_counts=True)
    is_rare = (counts[index] < options.min_crowns) & (species != UNHEALTHY)
    kept = np.where(is_rare, _OTHER if options.rare == "merge" else "", species)
    _require_enough(kept[kept != ""], f"With --min-crowns {options.min_crowns}, {path}")
    return kept


def cross_validate(
    samples: Samples, options: TrainingOptions, groups: np.ndarray, grouped_by: str
) -> tuple[Validation, DataFrame]:
    """The scores, and each crown's prediction. Every choice is made afresh inside each fold."""
    sizes = np.unique(groups, return_counts=True)[1]
    if sizes.max() > len(groups) - 2:
        raise InputError(
            f"The crowns fall in one {grouped_by}, or nearly, so none can be held out. "
            "Give --group a column with several values, or leave it out."
        )
    truth, names, folds = samples.species, np.unique(samples.species), []
    columns = column_names(PROBABILITY, names)
    for fold, test in enumerate(fold_masks(groups), 1):
        with collecting_warnings():  # Only those of the final fit are true of the model.
            fitted = options.fit(samples.select(~test))
        found = fitted.classify(samples.features.select(test))
        table = DataFrame(found.probabilities, np.flatnonzero(test), list(fitted.names))
        table = table.reindex(columns=names, fill_value=0.0).set_axis(columns, axis=1)
        first = {"fold": fold, "label": truth[test], "species": found.species}
        first["species_probability"] = found.probability
        folds.append(DataFrame(first, table.index).join(table))
    predictions = concat(folds).sort_index()
    named = predictions["species"].to_numpy(object)
    labels = [name for name, _ in Counter(sorted(truth)).most_common()]
    labels += sorted(set(named) - set(labels))
    confusion = confusion_matrix(truth, named, labels=labels)
    precision, recall, f1, _ = precision_recall_fscore_support(
        truth, named, labels=labels, zero_division=0
    )
    errors = predictions[columns].to_numpy() - (truth[:, None] == names)
    validation = Validation(
        grouped_by=grouped_by,
        groups=len(sizes),
        accuracy=confusion.trace() / confusion.sum(),
        macro_f1=f1[: len(names)].mean(),
        labels=tuple(labels),
        confusion=confusion.tolist(),
        recall=recall.tolist(),
        precision=precision.tolist(),
        error_correlation=_correlation_within(errors, samples.groups),
    )
    return validation, predictions


def _correlation_within(errors: np.ndarray, groups: np.ndarray) -> float:
    """The intraclass correlation, about zero, of (crown, species) errors."""
    products = most = 0.0
    for group in np.unique(groups):
        own = errors[groups == group]
        products += (own.sum(axis=0) ** 2).sum() - (own**2).sum()
        most += (len(own) - 1) * (own**2).sum()
    return float(np.clip(products / most, 0, 1)) if most else 0.0


def _model(
    classifier: Classifier,
    samples: Samples,
    signature: Signature,
    validation: Validation,
    images: ImageMosaic,
) -> SpeciesModel:
    spectra = samples.features.spectra
    bands = tuple(
        TrainedBand(name=band.name, wavelength_nm=band.wavelength_nm, low=low, high=high)
        for band, low, high in zip(images.bands, spectra.min(0), spectra.max(0), strict=True)
    )
    return SpeciesModel(
        signature=signature,
        uses_heights=samples.features.heights_m.size > 0,
        validation=validation,
        bands=bands,
        discriminant=classifier if isinstance(classifier, Discriminant) else None,
        leckie=None if isinstance(classifier, Discriminant) else classifier,
    )
