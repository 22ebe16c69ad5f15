"""Writing layers through pyogrio, with default QGIS styles, and checks that its calls need."""

import glob
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio
from geopandas import GeoDataFrame
from pandas import DataFrame, Timestamp
from pyogrio.util import vsi_path

from canopy.coordinates import geopackage_crs, stored_wkt
from canopy.core.process import ignoring_warnings
from canopy.core.trees import TreeTable
from canopy.files.paths import PathLike

_HEADER_BYTES = 100

# Each layer's kind of symbol, and that symbol's properties. Colours are red, green, blue, alpha.
_SYMBOLS = {
    "crowns": ("fill", {"color": "110,200,90,60", "outline_color": "255,214,10,255"}),
    "valley_crowns": ("fill", {"style": "no", "outline_color": "0,200,255,255"}),
    "treetops": ("marker", {"color": "230,57,70,255", "outline_color": "255,255,255,255"}),
    "understorey": ("marker", {"color": "90,70,220,255", "outline_color": "255,255,255,255"}),
    "stands": ("fill", {"style": "no", "outline_color": "247,127,0,255", "outline_width": "0.6"}),
}
_QML = (
    "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>"
    '<qgis version="3.16.0" styleCategories="Symbology">{}</qgis>'
)
_SHARED_PROPERTIES = {"outline_width": "0.2", "outline_width_unit": "MM"}
_MARKER_PROPERTIES = {"name": "circle", "size": "1.4", "size_unit": "MM"}

# GDAL stores this name as the standard's own entry for "no CRS".
_NO_CRS = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'


def ogr_path(path: Path) -> Path:
    """The path to give pyogrio or GeoPandas for a local file, which need not exist yet.

    pyogrio parses each path as a URL, and would write `/maps/new!/a.gpkg` to `/a.gpkg`. Such a
    file is reached through a link with a plain name.
    """
    path = path.absolute()
    if _is_taken_literally(path):
        return path
    links = Path(tempfile.mkdtemp(dir=_folder_of_links().name))
    if _is_taken_literally(linked := links / "folder" / path.name):
        linked.parent.symlink_to(path.parent, target_is_directory=True)
        return linked
    for part in {
        path,
        *path.parent.glob(f"{glob.escape(path.stem)}.*"),
    }:  # A Shapefile has several.
        (links / f"file{part.name.removeprefix(path.stem)}").symlink_to(part)
    return links / f"file{path.suffix}"


def _is_taken_literally(path: Path) -> bool:
    return vsi_path(str(path)).endswith(str(path))  # A ZIP rightly gains a prefix.


@cache
def _folder_of_links() -> tempfile.TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="canopy-")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns GDAL's failures into one that names the file."""
    try:
        yield
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        cause = str(error).rpartition("failed: ")[2].strip()
        raise OSError(f"{path.name} could not be written ({cause}). Is the disk full?") from error


def short_part(path: Path) -> Path | None:
    """The first of the files that is shorter than its own header states."""
    for suffix in (".shp", ".shx", ".dbf"):
        part = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
        if part.is_file() and part.stat().st_size < _stated_bytes(part):
            return part
    return None


def _stated_bytes(part: Path) -> int:
    with part.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if part.suffix.lower() != ".dbf":
        return max(_HEADER_BYTES, 2 * int.from_bytes(header[24:28], "big"))
    fields = (header[4:8], header[8:10], header[10:12])
    rows, start, width = (int.from_bytes(field, "little") for field in fields)
    return max(32, start + rows * width)


def copy_geopackage(source: Path, target: Path) -> None:
    """Through SQLite, since a GIS that has the file open keeps the latest edits in a side file."""
    try:
        with (
            closing(sqlite3.connect(f"{source.absolute().as_uri()}?mode=ro", uri=True)) as old,
            closing(sqlite3.connect(target)) as new,
        ):
            old.backup(new)
            new.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.Error as error:
        raise OSError(f"{source} could not be copied ({error})") from error


def add_styles(path: PathLike, **categories: tuple[str, Mapping[str, str]]) -> None:
    """Give each of Canopy's layers in the file the style that QGIS loads with it.

    A layer named in `categories` is coloured by a column, with a #rrggbb for each of its values.
    """
    renderers = {name: _single_symbol(*symbol) for name, symbol in _SYMBOLS.items()}
    renderers |= {name: _categorized(*colouring) for name, colouring in categories.items()}
    file = ogr_path(Path(path))
    with writing(Path(path)):
        rows = [
            {
                "f_table_catalog": "",
                "f_table_schema": "",
                "f_table_name": name,
                "f_geometry_column": pyogrio.read_info(file, layer=name)["geometry_name"],
                "styleName": "Canopy",
                "styleQML": _QML.format(renderers[name]),
                "styleSLD": "",
                "useAsDefault": True,
                **dict.fromkeys(("description", "owner", "ui"), ""),
                "update_time": Timestamp.now("UTC").floor("ms"),
            }
            for name, _ in pyogrio.list_layers(file)
            if name in renderers
        ]
        pyogrio.write_dataframe(DataFrame(rows), file, "layer_styles", "GPKG", FID="id")


def _single_symbol(kind: str, properties: dict[str, str]) -> str:
    symbol = _symbol(0, kind, properties)
    return f'<renderer-v2 type="singleSymbol"><symbols>{symbol}</symbols></renderer-v2>'


def _categorized(column: str, colours: Mapping[str, str]) -> str:
    categories = symbols = ""
    for number, (value, colour) in enumerate(colours.items()):
        rgb = ",".join(map(str, bytes.fromhex(colour[1:])))
        categories += f'<category value="{value}" label="{value}" symbol="{number}" render="true"/>'
        symbols += _symbol(number, "fill", {"color": f"{rgb},110", "outline_color": f"{rgb},255"})
    return (
        f'<renderer-v2 type="categorizedSymbol" attr="{column}">'
        f"<categories>{categories}</categories><symbols>{symbols}</symbols></renderer-v2>"
    )


def _symbol(number: int, kind: str, own: dict[str, str]) -> str:
    """Properties are given twice: QGIS reads `prop` up to 3.16, and `Option` since."""
    properties = _SHARED_PROPERTIES | (_MARKER_PROPERTIES if kind == "marker" else {}) | own
    options = "".join(
        f'<Option name="{name}" type="QString" value="{value}"/>'
        for name, value in properties.items()
    )
    props = "".join(f'<prop k="{name}" v="{value}"/>' for name, value in properties.items())
    return (
        f'<symbol name="{number}" type="{kind}" alpha="1">'
        f'<layer class="Simple{kind.title()}" enabled="1" locked="0" pass="0">'
        f'<Option type="Map">{options}</Option>{props}</layer></symbol>'
    )


def write_layer(
    path: PathLike,
    features: GeoDataFrame,
    layer: str,
    after_rows: int = 0,
    metadata: dict[str, str] | None = None,
) -> None:
    """Add or replace one layer of a GeoPackage, or append to the `after_rows` that it has.

    The geometry is in its CRS's own units.
    """
    path = Path(path).absolute()
    options = _options(layer, features.columns.drop(features.active_geometry_name))
    options |= {"append": True} if after_rows else {"layer_metadata": metadata}
    if features.crs is not None:
        features = features.set_crs(geopackage_crs(features.crs.to_wkt()), allow_override=True)
    with writing(path), ignoring_warnings("'crs' was not provided"):
        pyogrio.write_dataframe(features, ogr_path(path), **options)
        _require_whole(path, layer, after_rows + len(features))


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


def arrow_column(values: np.ndarray | pa.ChunkedArray) -> pa.Array:
    """Booleans, 64-bit numbers or text. None and NaN are blanks. Arrow's own keep their type."""
    if isinstance(values, pa.ChunkedArray):
        return values.combine_chunks()
    kind = {"b": pa.bool_(), "i": pa.int64(), "u": pa.int64(), "f": pa.float64()}.get(
        values.dtype.kind
    )
    if kind is not None:
        return pa.array(values, from_pandas=True).cast(kind)
    texts = [None if text is None or text != text else str(text) for text in values]
    return pa.array(texts, pa.large_string())
