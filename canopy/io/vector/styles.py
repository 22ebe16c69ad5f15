"""Default QGIS styles, stored in the GeoPackage's `layer_styles` table."""

from pathlib import Path

import numpy as np
import pyogrio

from canopy.files.paths import PathLike
from canopy.io.vector.ogr import ogr_path, writing

# Each layer's kind of symbol, and that symbol's properties. Colours are red, green, blue, alpha.
_SYMBOLS = {
    "crowns": ("fill", {"color": "110,200,90,60", "outline_color": "255,214,10,255"}),
    "valley_crowns": ("fill", {"style": "no", "outline_color": "0,200,255,255"}),
    "treetops": ("marker", {"color": "230,57,70,255", "outline_color": "255,255,255,255"}),
    "understorey": ("marker", {"color": "90,70,220,255", "outline_color": "255,255,255,255"}),
    "stands": ("fill", {"style": "no", "outline_color": "247,127,0,255", "outline_width": "0.6"}),
}
_GDAL_UTC = 100
_SHARED_PROPERTIES = {"outline_width": "0.2", "outline_width_unit": "MM"}
_MARKER_PROPERTIES = {"name": "circle", "size": "1.4", "size_unit": "MM"}


def add_styles(path: PathLike) -> None:
    """Give each of Canopy's layers in the file the style that QGIS loads with it."""
    path = Path(path).absolute()
    with writing(path):
        names = [name for name, _ in pyogrio.list_layers(ogr_path(path)) if name in _SYMBOLS]
        geometries = [
            pyogrio.read_info(ogr_path(path), layer=name)["geometry_name"] for name in names
        ]
        row: dict[str, object] = {
            "f_table_catalog": "",
            "f_table_schema": "",
            "f_table_name": names,
        }
        row |= {"f_geometry_column": geometries, "styleName": "Canopy"}
        row |= {"styleQML": [_qml(*_SYMBOLS[name]) for name in names], "styleSLD": ""}
        columns = {name: np.full(len(names), text, object) for name, text in row.items()}
        columns["useAsDefault"] = np.ones(len(names), np.bool_)
        columns |= {
            name: np.full(len(names), "", object) for name in ("description", "owner", "ui")
        }
        columns["update_time"] = np.full(len(names), np.datetime64("now", "ms"))
        table = {"layer": "layer_styles", "driver": "GPKG", "layer_options": {"FID": "id"}}
        utc = {"update_time": np.full(len(names), _GDAL_UTC)}
        pyogrio.raw.write(
            ogr_path(path), None, [*columns.values()], [*columns], gdal_tz_offsets=utc, **table
        )


def _qml(kind: str, own: dict[str, str]) -> str:
    """Properties are given twice: QGIS reads `prop` up to 3.16, and `Option` since."""
    properties = _SHARED_PROPERTIES | (_MARKER_PROPERTIES if kind == "marker" else {}) | own
    options = "".join(
        f'<Option name="{name}" type="QString" value="{value}"/>'
        for name, value in properties.items()
    )
    props = "".join(f'<prop k="{name}" v="{value}"/>' for name, value in properties.items())
    return (
        "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>"
        '<qgis version="3.16.0" styleCategories="Symbology">'
        f'<renderer-v2 type="singleSymbol"><symbols><symbol name="0" type="{kind}" alpha="1">'
        f'<layer class="Simple{kind.title()}" enabled="1" locked="0" pass="0">'
        f'<Option type="Map">{options}</Option>{props}</layer>'
        "</symbol></symbols></renderer-v2></qgis>"
    )
