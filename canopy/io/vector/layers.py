"""Trees and other layers in a GeoPackage."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyogrio

from canopy.coordinates.crs import geopackage_crs, stored_wkt
from canopy.core.process import ignoring_warnings
from canopy.core.trees import TreeTable
from canopy.files.paths import PathLike
from canopy.io.vector.arrow import arrow_column
from canopy.io.vector.ogr import ogr_path, writing
from canopy.io.vector.styles import add_styles as add_styles

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# GDAL stores this name as the standard's own entry for "no CRS".
_NO_CRS = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'


def write_layer(path: PathLike, features: "GeoDataFrame", layer: str) -> None:
    """Add or replace one layer of a GeoPackage. The geometry is in its CRS's own units."""
    path = Path(path).absolute()
    options = _options(layer, features.columns.drop(features.active_geometry_name))
    if features.crs is not None:
        features = features.set_crs(geopackage_crs(features.crs.to_wkt()), allow_override=True)
    with writing(path), ignoring_warnings("'crs' was not provided"):
        pyogrio.write_dataframe(features, ogr_path(path), **options)
        _require_whole(path, layer, len(features))


def write_trees(
    path: PathLike, tables: Iterable[TreeTable], layer: str = "crowns", kind: str = "MultiPolygon"
) -> int:
    """Add one layer from one or more tables, a table at a time. Returns the number of rows.

    They go as one stream, since GDAL indexes a new layer twice as fast as it does appended rows.
    """
    path, remaining = Path(path).absolute(), iter(tables)
    first = next(remaining)
    if not len(first):  # Rows show the types of the columns.
        first = next(filter(len, remaining), first)
    options, wkt = _options(layer, first.columns), stored_wkt(first.frame)
    geometry = options["layer_options"]["GEOMETRY_NAME"]
    options |= {"geometry_name": geometry, "geometry_type": kind}
    options["crs"] = _NO_CRS if wkt is None else geopackage_crs(wkt)
    opening = _batch(first, geometry)
    rows, failures = [len(first)], list[BaseException]()

    def batches() -> Iterator[pa.RecordBatch]:
        yield opening
        try:
            for table in filter(len, remaining):
                rows.append(len(table))
                batch = _batch(table, geometry)
                yield batch if batch.schema == opening.schema else batch.cast(opening.schema)
        except (Exception, KeyboardInterrupt) as error:  # Arrow would pass on only its text.
            failures.append(error)

    with writing(path):
        stream = pa.RecordBatchReader.from_batches(opening.schema, batches())
        pyogrio.write_arrow(stream, ogr_path(path), **options)
        if failures:
            raise failures[0]
        _require_whole(path, layer, sum(rows))
    return sum(rows)


def _batch(table: TreeTable, geometry: str) -> pa.RecordBatch:
    outlines = pa.array(table.outlines, pa.large_binary())
    columns = [*map(arrow_column, table.columns.values()), outlines]
    return pa.RecordBatch.from_arrays(columns, [*table.columns, geometry])


def _options(layer: str, columns: Iterable[object]) -> dict[str, Any]:
    """A user's column named as the table's key or geometry would be swallowed by it."""
    taken = {str(name).lower() for name in columns}
    own = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    for option in own:
        while own[option] in taken:
            own[option] += "_"
    version = {"VERSION": "1.2"}  # older QGIS warns of anything newer
    return {"layer": layer, "driver": "GPKG", "dataset_options": version, "layer_options": own}


def _require_whole(path: Path, layer: str, rows: int) -> None:
    """GDAL builds the index as the file closes, and pyogrio drops an error that comes then."""
    facts = pyogrio.read_info(ogr_path(path), layer=layer, force_feature_count=True)
    if (written := facts["features"]) != rows:
        raise OSError(f"{path.name} took {written} of {rows} features. Is the disk full?")
    if not facts["capabilities"]["fast_spatial_filter"]:
        raise OSError(f"{path.name} could not be given its spatial index. Is the disk full?")
