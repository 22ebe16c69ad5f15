"""`predict_species`: name crowns with a trained model."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame

from canopy.coordinates import stored_wkt
from canopy.core.errors import InputError, collecting_warnings, deferred_warnings, warn
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.raster.mosaic import ImageMosaic, Names, open_chms, open_images
from canopy.io.vector.layers import write_layer
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import Layer, in_frame, layer_of, name_of, read_rows
from canopy.species.classifiers import UNCLASSIFIED, Features
from canopy.species.crown_features import read_features
from canopy.species.species_model import SpeciesModel, read_model

_ADDED_COLUMNS = ("species", "species_probability")
_UNFAMILIAR_SHARE = 0.15
_USUAL_BANDS = ("red", "green", "blue", "nir")


@deferred_warnings()
def predict_species(
    model: PathLike,
    *,
    crowns: Layer,
    image: Names,
    out: PathLike | None = None,
    chm: Names | None = None,
    min_probability: float = 0.0,
    bands: str | None = None,
    crs: str | None = None,
    overwrite: bool = False,
) -> GeoDataFrame:
    """Name the species of crowns, as `canopy species predict` does.

    Parameters
    ----------
    model
        A file from `train_species`.
    crowns
        A vector file, a table, an output folder or a GeoDataFrame.
    image
        The imagery: files, folders or globs.
    out
        A GeoPackage to write. It may be that of the crowns, whose other layers are then kept.
    chm
        Canopy height models, if the model was trained with heights.
    min_probability
        Under this, the species is "unclassified".
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1. By default, as the
        file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    GeoDataFrame
        The crowns with `species` and `species_probability`, which are null where the image does not
        show the crown.

    Examples
    --------
    >>> import canopy
    >>> crowns, image = "sample_data/savanna_trees.gpkg", "sample_data/savanna_cir.tif"
    >>> scores = canopy.train_species(crowns, label="species", image=image, out="oaks.json")
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> named = canopy.predict_species("oaks.json", crowns=result, image=image)
    """
    if not 0 <= min_probability <= 1:
        raise InputError(f"--min-probability is {min_probability}. Give a value from 0 to 1.")
    if out is not None and (Path(out).suffix.lower() != ".gpkg" or Path(out).is_dir()):
        raise InputError(f"{out} is no name for a GeoPackage. End it in .gpkg.")
    trained, path = _load(Path(model)), name_of(crowns, "crown layer")
    if trained.uses_heights and not chm:
        raise InputError(f"{model} was trained with heights. Give a CHM with --chm.")
    if chm and not trained.uses_heights:
        warn(f"{model} was trained without heights, so --chm is not used.")
    images = _open_as_trained(image, bands, crs, trained)
    order = trained.band_order(images.bands, str(images.paths[0]))
    chms = open_chms(chm, crs) if chm and trained.uses_heights else None
    if out is not None:  # It may be the crowns' own file, whose rows and layers are all kept.
        check_overwrite(
            [Path(out)], [model, *images.paths, *(chms.paths if chms else ())], overwrite
        )
    rows = read_rows(crowns, "crown layer")
    numbered = GeoDataFrame({"row": np.arange(len(rows))}, geometry=rows.geometry.array)
    placed, frame = in_frame(numbered, images.frame, path)

    features = read_features(
        placed.geometry.to_numpy(), frame, path, images, chms, trained.signature
    )
    features = Features(features.spectra[:, order], features.heights_m)
    species, probability = np.full(len(rows), None, object), np.full(len(rows), np.nan)
    if (known := features.complete).any():
        shown = placed["row"].to_numpy()[known]
        species[shown], probability[shown] = _classify(trained, features.select(known))
    species[probability < min_probability] = UNCLASSIFIED
    named = _with_species(rows, species, probability)
    if named.crs is None:
        named = named.set_crs(stored_wkt(frame))
    if out is not None:
        _write(Path(out), named, path, layer_of(crowns))
    return named


def _load(path: Path) -> SpeciesModel:
    stored = read_model(path)
    try:
        return SpeciesModel.from_mapping(stored)
    except InputError as error:
        raise InputError(f"{path} is damaged. {error} Train the model again.") from error


def _open_as_trained(
    image: Names, bands: str | None, crs: str | None, model: SpeciesModel
) -> ImageMosaic:
    """Models of the first release call unnamed bands red, green and blue, even infrared ones."""
    open_as = partial(open_images, image, crs=crs, all_bands=model.leckie is None)
    with collecting_warnings() as messages:
        images = open_as(bands)
    names, trained = (tuple(band.name for band in each.bands) for each in (images, model))
    is_renamed = names != trained and len(names) == len(trained)
    if images.bands_assumed and is_renamed and trained == _USUAL_BANDS[: len(trained)]:
        warn(
            f"{images.paths[0]} does not name its bands, so they are taken for the model's: "
            f"{','.join(trained)}. It looks like colour infrared: was the model trained on that?"
        )
        return open_as(",".join(trained))
    for message in messages:
        warn(message)
    return images


def _classify(model: SpeciesModel, features: Features) -> tuple[np.ndarray, np.ndarray]:
    unfamiliar = model.unfamiliar(features.spectra)
    # Of crowns like the n that trained the model, 2 in n + 1 fall outside their range.
    by_chance = 2 / (np.sum(model.validation.confusion) + 1)
    if unfamiliar.mean() > min(_UNFAMILIAR_SHARE + 2 * by_chance + 1 / len(unfamiliar), 0.5):
        warn(
            f"{unfamiliar.mean():.0%} of the crowns are brighter or darker than any that the model "
            "was trained on, so all the species are doubtful. Train on crowns of this flight."
        )
    return model.classifier.classify(features)


def _with_species(
    layer: GeoDataFrame, species: np.ndarray, probability: np.ndarray
) -> GeoDataFrame:
    for old in [name for name in layer.columns if str(name).lower() in _ADDED_COLUMNS]:
        new = f"{old}_input"
        while new in layer.columns:
            new += "_input"
        warn(f"The crowns already have a column '{old}', which is kept as '{new}'.")
        layer = layer.rename(columns={old: new})
    return layer.assign(species=species, species_probability=probability)


def _write(out: Path, named: GeoDataFrame, source: Path, layer: str | None) -> None:
    """In the crowns' own file, the layer that was named is replaced and the others stay."""
    in_place = out.exists() and source.exists() and out.samefile(source)
    with atomic_write(out) as draft:
        if in_place:
            shutil.copyfile(source, draft)
        write_layer(draft, named, layer if in_place and layer else "crowns")
