"""`predict_species`: name crowns with a trained model, a batch at a time."""

import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame, concat

from canopy.coordinates import stored_wkt
from canopy.core.errors import InputError, check_range, collecting_warnings, deferred_warnings, warn
from canopy.core.process import give_back_memory
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.raster.mosaic import ImageMosaic, Names, open_chms, open_images
from canopy.io.vector.layers import write_layer
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import Layer, in_frame, layer_of, name_of
from canopy.results.species_columns import (
    ERROR_CORRELATION,
    PROBABILITY,
    UNCLASSIFIED,
    column_names,
    predicted_columns,
)
from canopy.species.classifiers import Features
from canopy.species.crown_features import (
    BATCH_CROWNS,
    FeatureReader,
    band_numbers,
    crown_batches,
    described_bands,
    naming_bands,
)
from canopy.species.species_model import SpeciesModel, read_model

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
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1, or the number of
        each of the model's bands, as `2,3,4`. By default, as in training.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    GeoDataFrame
        The crowns with `species`, `species_probability` and each species' `probability_NAME`, which
        are null where the image does not show the crown. Leckie's classifier adds `subclass`.

    Examples
    --------
    >>> import canopy
    >>> crowns, image = "sample_data/savanna_trees.gpkg", "sample_data/savanna_cir.tif"
    >>> scores = canopy.train_species(crowns, label="species", image=image, out="oaks.json")
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> named = canopy.predict_species("oaks.json", crowns=result, image=image)
    """
    batches = _named_batches(model, crowns, image, out, chm, min_probability, bands, crs, overwrite)
    first, *others = batches
    return concat([first, *others], ignore_index=True) if others else first


@deferred_warnings()
def write_species(
    model: PathLike,
    *,
    crowns: Layer,
    image: Names,
    out: PathLike,
    chm: Names | None = None,
    min_probability: float = 0.0,
    bands: str | None = None,
    crs: str | None = None,
    overwrite: bool = False,
) -> Counter[str]:
    """As `predict_species`, but keeps only the count of each species, and of '' for none."""
    batches = _named_batches(model, crowns, image, out, chm, min_probability, bands, crs, overwrite)
    return Counter(name for batch in batches for name in batch["species"].fillna(""))


def _named_batches(
    model: PathLike,
    crowns: Layer,
    image: Names,
    out: PathLike | None,
    chm: Names | None,
    min_probability: float,
    bands: str | None,
    crs: str | None,
    overwrite: bool,
) -> Iterator[GeoDataFrame]:
    """Each batch is also written. The file appears after the last."""
    check_range("--min-probability", min_probability, 0, 1, "a value")
    if out is not None and (Path(out).suffix.lower() != ".gpkg" or Path(out).is_dir()):
        raise InputError(f"{out} is no name for a GeoPackage. End it in .gpkg.")
    trained, path = read_model(Path(model)), name_of(crowns, "crown layer")
    if trained.uses_heights and not chm:
        raise InputError(f"{model} was trained with heights. Give a CHM with --chm.")
    if chm and not trained.uses_heights:
        warn(f"{model} was trained without heights, so --chm is not used.")
    images = _open_as_trained(image, bands, crs, trained)
    order = trained.band_order(images.bands, str(images.paths[0]))
    chms = open_chms(chm, crs) if chm and trained.uses_heights else None
    reader = FeatureReader(path, images, chms, trained.signature)
    batches = _classified(crown_batches(crowns), path, images, reader, order, trained)
    with ExitStack() as exits:
        if out is not None:  # It may be the crowns' own file, whose rows and layers are all kept.
            inputs = [model, *images.paths, *(chms.paths if chms else ())]
            check_overwrite([Path(out)], inputs, overwrite)
            draft, layer = exits.enter_context(atomic_write(Path(out))), "crowns"
            if Path(out).exists() and path.exists() and path.samefile(out):
                shutil.copyfile(path, draft)
                layer = layer_of(crowns) or layer
        correlation, written = trained.validation.error_correlation, 0
        metadata = None if correlation is None else {ERROR_CORRELATION: f"{correlation:.4f}"}
        for named in batches:
            named.loc[named["species_probability"] < min_probability, "species"] = UNCLASSIFIED
            if out is not None:
                write_layer(draft, named, layer, after_rows=written, metadata=metadata)
            written += len(named)
            yield named
            give_back_memory()


def _open_as_trained(
    image: Names, bands: str | None, crs: str | None, model: SpeciesModel
) -> ImageMosaic:
    """Models of the first release call unnamed bands red, green and blue, even infrared ones."""
    if numbers := band_numbers(bands) or (() if bands else model.band_numbers):
        if len(numbers) != len(model.bands):
            raise InputError(
                f"--bands has {len(numbers)} numbers, and the model {len(model.bands)} bands. "
                "Give one for each."
            )
        images = open_images(image, naming_bands((b.name for b in model.bands), numbers), crs)
        described_bands(images, numbers, () if bands else model.band_descriptions)
        return images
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


def _classified(
    batches: Iterator[GeoDataFrame],
    path: Path,
    images: ImageMosaic,
    reader: FeatureReader,
    order: list[int],
    model: SpeciesModel,
) -> Iterator[GeoDataFrame]:
    """The batches with their species. Doubts are raised after the last, for all together."""
    shown = unfamiliar = 0
    for rows in batches:
        numbered = GeoDataFrame({"row": np.arange(len(rows))}, geometry=rows.geometry.array)
        placed, frame = in_frame(numbered, images.frame, path)
        tables = []
        for part in np.array_split(np.arange(len(placed)), max(1, -(-len(placed) // BATCH_CROWNS))):
            features = reader.read(placed.geometry.to_numpy()[part])
            known = features.complete
            features = Features(features.spectra[:, order], features.heights_m).select(known)
            tables.append(_columns(model, features).set_axis(placed["row"].to_numpy()[part][known]))
            shown += known.sum()
            unfamiliar += model.unfamiliar(features.spectra).sum()
        named = _with_columns(rows, concat(tables).reindex(numbered["row"]))
        yield named.set_crs(stored_wkt(frame)) if named.crs is None else named
    reader.check_cover()
    # Of crowns like the n that trained the model, 2 in n + 1 fall outside their range.
    by_chance = 2 / (np.sum(model.validation.confusion) + 1)
    if unfamiliar > min((_UNFAMILIAR_SHARE + 2 * by_chance) * shown + 1, shown / 2):
        warn(
            f"{unfamiliar / shown:.0%} of the crowns are brighter or darker than any that the "
            "model was trained on, so all the species are doubtful. Train on crowns of this flight."
        )


def _columns(model: SpeciesModel, features: Features) -> DataFrame:
    found = model.classifier.classify(features)
    table = DataFrame({"species": found.species})
    table["species_probability"] = found.probability
    if found.subclass is not None:
        table["subclass"] = found.subclass
    names = column_names(PROBABILITY, model.classifier.names)
    return table.join(DataFrame(found.probabilities, columns=names))


def _with_columns(rows: GeoDataFrame, added: DataFrame) -> GeoDataFrame:
    """Any other `probability_` column would pass for a species, so it is renamed too."""
    taken = {name.lower() for name in added.columns}
    earlier = predicted_columns(rows.columns)
    for old in rows.columns:
        is_probability = str(old).lower().startswith(PROBABILITY)
        if old in earlier or is_probability or str(old).lower() in taken:
            new = f"input_{old}" if is_probability else f"{old}_input"
            while new in rows.columns:
                new += "_input"
            if old not in earlier:
                warn(f"The crowns already have a column '{old}', which is kept as '{new}'.")
            rows = rows.rename(columns={old: new})
    return concat([rows, added.set_axis(rows.index)], axis=1)
