"""Every plot of the reference data that has marked trees, and which of them are held out."""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import geopandas as gpd
import pyogrio
import rasterio
import shapely
from scipy.sparse.csgraph import connected_components

from scripts.accuracy.common import data_folder

HELD_OUT_SITES = ("BART", "BLAN", "DSNY", "NIWO", "SOAP", "UNDE", "YELL", "riverside", "B03")
# Of these, every so many plots are held out, with any that overlap them.
_ONE_HELD_OUT_IN = {"SJER": 3, "TEAK": 3, "MLBS": 3, "OSBS": 3} | dict.fromkeys(
    ("claremont", "long_beach", "palm_springs", "santa_monica"), 6
)


@dataclass(frozen=True, eq=False)
class ReferencePlot:
    """`layers` holds whichever the plot has of `crowns`, `outlines`, `stems` and `points`."""

    name: str
    source: str
    site: str
    area: shapely.Polygon
    points: Path | None
    image: Path | None
    layers: dict[str, gpd.GeoDataFrame] = field(repr=False)
    is_held_out: bool = False


@cache
def reference_plots() -> list[ReferencePlot]:
    plots = [*_forests(), *_imaged("idtrees", "crowns", "rgb"), *_imaged("naip", "points", "rgbn")]
    plots += _imaged("sweden", "crowns", "rgb")
    for name in ("YELL", "YELL2", "OSBS_029", "SOAP_061"):
        stem = data_folder() / "neon" / name
        image, crowns = Path(f"{stem}_rgb.tif"), gpd.read_file(f"{stem}_reference.gpkg")
        plots.append(
            ReferencePlot(name, "neon", name[:4], _area(image), None, image, {"crowns": crowns})
        )
    held_out = {plot for plot in plots if plot.site in HELD_OUT_SITES}
    for site, step in _ONE_HELD_OUT_IN.items():
        own = [plot for plot in plots if plot.site == site]
        areas = gpd.GeoSeries([plot.area for plot in own]).to_numpy()
        _, twins = connected_components(shapely.intersects(areas[:, None], areas))
        held_out |= {plot for plot, group in zip(own, twins, strict=True) if group % step == 1}
    return [replace(plot, is_held_out=plot in held_out) for plot in plots]


def _forests() -> list[ReferencePlot]:
    plots = []
    for path in sorted((data_folder() / "forests").glob("*/reference.gpkg")):
        layers = {name: gpd.read_file(path, layer=name) for name in pyogrio.list_layers(path)[:, 0]}
        for name, area in layers.pop("plots")[["plot", "geometry"]].to_numpy():
            own = {kind: trees[trees["plot"] == name] for kind, trees in layers.items()}
            files = _found(path.with_name(f"{name}.laz")), _found(path.with_name(f"{name}_rgb.tif"))
            # The outlines of three sites are labelled with the wrong CRS, and lie far away.
            own = {kind: trees for kind, trees in own.items() if trees.intersects(area).any()}
            plots.append(ReferencePlot(name, "forests", path.parent.name, area, *files, own))
    return plots


def _imaged(source: str, layer: str, suffix: str) -> list[ReferencePlot]:
    folder, plots = data_folder() / source, []
    marked = gpd.read_file(folder / "reference.gpkg")
    marked = marked[(marked.area > 0) | (layer == "points")]  # A few boxes are mere lines.
    for name, trees in marked.groupby("plot"):
        image, site = folder / f"{name}_{suffix}.tif", name.rsplit("_", 1 + (source == "naip"))[0]
        points = _found(folder / f"{name}.laz")
        plots.append(ReferencePlot(name, source, site, _area(image), points, image, {layer: trees}))
    return plots


def _found(path: Path) -> Path | None:
    return path if path.exists() else None


def _area(image: Path) -> shapely.Polygon:
    with rasterio.open(image) as dataset:
        return shapely.box(*dataset.bounds)
