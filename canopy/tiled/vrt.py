"""A VRT that shows tiles as one raster. rasterio has no call that builds one."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from rasterio.dtypes import dtype_rev, typename_fwd

from canopy.coordinates.crs import stored_wkt
from canopy.core.grid import Grid
from canopy.files.atomic import flush_to_disk


def write_vrt(
    path: Path, extent: Grid, tiles: Mapping[str, Grid], dtype: str, nodata: float, unit: str | None
) -> None:
    """`tiles` gives the grid of each file, by its name relative to the VRT."""
    root = Element("VRTDataset", rasterXSize=str(extent.cols), rasterYSize=str(extent.rows))
    if wkt := stored_wkt(extent.frame):
        SubElement(root, "SRS").text = wkt
    SubElement(root, "GeoTransform").text = ", ".join(map(str, extent.transform.to_gdal()))
    band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band="1")
    SubElement(band, "NoDataValue").text = str(nodata)
    if unit:
        SubElement(band, "UnitType").text = unit
    for name, tile in tiles.items():
        rows, cols = tile.slices_in(extent)
        size = {"xSize": str(tile.cols), "ySize": str(tile.rows)}
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="1").text = name
        SubElement(source, "SourceBand").text = "1"
        SubElement(source, "SrcRect", size, xOff="0", yOff="0")
        SubElement(source, "DstRect", size, xOff=str(cols.start), yOff=str(rows.start))
    indent(root)
    ElementTree(root).write(path, encoding="utf-8")
    flush_to_disk(path)
