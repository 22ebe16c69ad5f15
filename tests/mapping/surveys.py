"""Small surveys cut from the sample data, and ways to compare the trees mapped from them."""

import copy

import geopandas
import laspy
import numpy as np
import rasterio
import shapely


def write_points(path, cloud, keep=slice(None), east_m=0.0, north_m=0.0):
    """Write some of a laspy cloud's points, moved on the map."""
    header = copy.deepcopy(cloud.header)
    header.offsets = header.offsets + np.array([east_m, north_m, 0])
    points = laspy.PackedPointRecord(cloud.points.array[keep].copy(), header.point_format)
    path.parent.mkdir(parents=True, exist_ok=True)
    laspy.LasData(header, points).write(path)
    return path


def write_quarters(folder, cloud, overlap_m=0.0):
    """Deliver a cloud as four files."""
    east, north = cloud.x - np.median(cloud.x), cloud.y - np.median(cloud.y)
    columns = {"west": east < overlap_m, "east": east >= -overlap_m}
    rows = {"south": north < overlap_m, "north": north >= -overlap_m}
    for row, in_row in rows.items():
        for column, in_column in columns.items():
            write_points(folder / f"{row}_{column}.laz", cloud, in_row & in_column)
    return folder


def crowns_of(folder, layer="crowns"):
    crowns = geopandas.read_file(folder / "trees.gpkg", layer=layer)
    # A survey gives the same trees however it is cut into files.
    return crowns.drop(columns="source_file", errors="ignore").sort_values(
        "tree_id", ignore_index=True
    )


def raster_of(folder, name):
    with rasterio.open(folder / name) as raster:
        return raster.read(1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def share_identical(one, other):
    """The share of crowns whose outline is in both tables, to the millimetre."""
    first, second = (
        set(shapely.to_wkt(shapely.normalize(table.geometry.to_numpy()), rounding_precision=3))
        for table in (one, other)
    )
    return len(first & second) / max(len(one), len(other))


def assert_no_overlap(crowns):
    outlines = crowns.geometry.to_numpy()
    first, second = shapely.STRtree(outlines).query(outlines, predicate="intersects")
    pairs = first < second
    shared = shapely.intersection(outlines[first[pairs]], outlines[second[pairs]])
    assert shapely.area(shared).max(initial=0) < 1e-6
    assert crowns["tree_id"].is_unique
    assert not crowns.duplicated(["x", "y"]).any()


def assert_same_results(folder, expected):
    """The same trees under the same IDs, and the same rasters, to the last bit."""
    found, wanted = crowns_of(folder), crowns_of(expected)
    assert len(wanted) > 0
    assert found.to_wkb().equals(wanted.to_wkb())
    for raster in expected.glob("*.tif"):
        np.testing.assert_array_equal(*(raster_of(f, raster.name) for f in (folder, expected)))
