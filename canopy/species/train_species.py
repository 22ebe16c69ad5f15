"""`train_species`: from labelled crowns to a model file."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import shapely
from geopandas import GeoDataFrame

from canopy.core.errors import InputError, deferred_warnings, suggest, warn
from canopy.files.paths import PathLike
from canopy.io.raster.mosaic import ImageMosaic, Names, open_chms, open_images
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import Layer, labels_in, name_of, read_layer
from canopy.species.classifiers import (
    Discriminant,
    Samples,
    TrainingOptions,
    cross_validate,
    fit,
    require_enough,
    spatial_groups,
)
from canopy.species.crown_features import read_features
from canopy.species.signatures import Signature
from canopy.species.species_model import SpeciesModel, TrainedBand, write_model


@deferred_warnings()
def train_species(
    crowns: Layer,
    *,
    label: str,
    image: Names,
    out: PathLike,
    chm: Names | None = None,
    classifier: Literal["discriminant", "leckie"] = "discriminant",
    signature: Signature | None = None,
    subclass: str | None = None,
    outlier_level: float = TrainingOptions.outlier_level,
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
    chm
        Canopy height models, to learn from heights too.
    classifier
        `discriminant`, or `leckie` for maximum likelihood.
    signature
        The pixels that stand for a crown: `centre`, `mean` or `lit`. By default `centre`, or `lit`
        for `leckie`.
    subclass
        For `leckie`, the column of each crown's subclass. By default, they go by brightness.
    outlier_level
        For `leckie`, the tail of a subclass that is left unclassified.
    group
        The column whose values are held out together. By default, plots or blocks of crowns are.
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1. By default, as the
        file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    dict
        `accuracy`, `macro_f1`, `labels` and `confusion`, from five held-out folds.

    Examples
    --------
    >>> import canopy
    >>> crowns, image = "sample_data/savanna_trees.gpkg", "sample_data/savanna_cir.tif"
    >>> scores = canopy.train_species(crowns, label="species", image=image, out="oaks.json")
    >>> len(scores["labels"])
    2
    """
    options = TrainingOptions(
        classifier=classifier, signature=signature, outlier_level=outlier_level
    )
    if classifier != "leckie" and (subclass or outlier_level != TrainingOptions.outlier_level):
        raise InputError("--subclass and --outlier-level need --classifier leckie. Add that.")
    if Path(out).suffix.lower() != ".json" or Path(out).is_dir():
        raise InputError(f"{out} is no name for a model file. End it in .json.")
    path = name_of(crowns, "crown layer")
    images = open_images(image, bands, crs, all_bands=classifier != "leckie")
    chms = open_chms(chm, crs) if chm else None
    check_overwrite([Path(out)], [path, *images.paths, *(chms.paths if chms else ())], overwrite)
    layer, frame = read_layer(crowns, images.frame, "crown layer")
    layer = layer[_column(layer, label, path) != ""]
    species, shapes = _column(layer, label, path), layer.geometry.to_numpy()
    require_enough(species, str(path))
    _warn_if_spellings_differ(species, path)

    features = read_features(
        shapes, frame, path, images, chms, options.chosen_signature, with_pixels=True
    )
    known = features.complete
    require_enough(species[known], f"The part of {path} that the rasters cover")
    if group:
        grouped_by, groups = group, _column(layer, group, path)[known]
    else:
        grouped_by, groups = spatial_groups(
            shapely.get_coordinates(shapely.centroid(shapes[known]))
        )
    subclasses = _column(layer, subclass, path) if subclass else np.full(len(layer), "", object)
    samples = Samples(features.select(known), species[known], subclasses[known], groups)
    model = _trained(samples, options, grouped_by, images)
    write_model(Path(out), model.to_mapping())
    return model.validation.to_mapping()


def _column(layer: GeoDataFrame, name: str, path: Path) -> np.ndarray:
    names = [str(column) for column in layer.columns if column != layer.geometry.name]
    found = (
        name if name in names else {column.lower(): column for column in names}.get(name.lower())
    )
    if found is None:
        remedy = suggest(name, names) if names else "Add one that names each crown's species."
        raise InputError(f"{path} has no column '{name}'. {remedy}")
    return labels_in(layer[found])


def _warn_if_spellings_differ(species: np.ndarray, path: Path) -> None:
    seen: dict[str, str] = {}
    for name in np.unique(species):
        if (first := seen.setdefault(name.lower(), name)) != name:
            warn(
                f"{path} has both '{first}' and '{name}', which count as two species. Respell one."
            )


def _trained(
    samples: Samples, options: TrainingOptions, grouped_by: str, images: ImageMosaic
) -> SpeciesModel:
    classifier, spectra = fit(samples, options), samples.features.spectra
    if left_out := sorted(set(samples.species) - set(classifier.species)):
        warn(
            f"{', '.join(left_out)} have too few crowns for Leckie's classifier, which will never "
            "name them. Label more, or use the default classifier."
        )
    bands = tuple(
        TrainedBand(name=band.name, wavelength_nm=band.wavelength_nm, low=low, high=high)
        for band, low, high in zip(images.bands, spectra.min(0), spectra.max(0), strict=True)
    )
    return SpeciesModel(
        signature=options.chosen_signature,
        uses_heights=samples.features.heights_m.size > 0,
        validation=cross_validate(samples, options, grouped_by),
        bands=bands,
        discriminant=classifier if isinstance(classifier, Discriminant) else None,
        leckie=None if isinstance(classifier, Discriminant) else classifier,
    )
