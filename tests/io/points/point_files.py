"""Point files written by laspy, which also serves as the oracle for reading them."""

import io
import struct
from functools import cache
from pathlib import Path

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS

from canopy.core.errors import collecting_warnings
from canopy.io.points import read_points
from canopy.io.points.las import places_in

UTM = "EPSG:32610"
CORNER = (500_000.0, 4_100_000.0, 100.0)
SCALING = np.dtype([("scales", "<f8", 3), ("offsets", "<f8", 3), ("max_and_min", "<f8", (3, 2))])


@cache
def stand():
    """A 40 m square of the simulated savanna, with no point on the border of a cell."""
    cloud = laspy.read(Path(__file__).parents[3] / "sample_data" / "savanna.laz")
    xyz = cloud.xyz - cloud.xyz.min(axis=0) * (1, 1, 0) - (30, 30, 0)
    inside = ((xyz[:, :2] > 0) & (xyz[:, :2] < 40)).all(axis=1)
    return np.round(xyz[inside], 2) + np.array([CORNER[0] + 0.003, CORNER[1] + 0.003, 0])


def scattered(count=300, seed=0):
    return np.round(np.random.default_rng(seed).uniform(0, 40, (count, 3)) + CORNER, 2)


def las_of(xyz, version="1.4", point_format=6, crs=UTM, scale=0.001):
    """Single returns, with no class."""
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales = np.full(3, scale)
    header.offsets = np.floor(xyz[0]) if len(xyz) else np.zeros(3)
    if crs is not None:
        header.add_crs(CRS(crs))
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(xyz), header=header))
    las.x, las.y, las.z = xyz.T
    las.return_number[:] = las.number_of_returns[:] = 1
    return las


def varied(version="1.4", point_format=6, count=300):
    """Random bytes in every field but the coordinates, and an extra field."""
    las = las_of(scattered(count), version, point_format)
    las.add_extra_dim(laspy.ExtraBytesParams("echo_width", "u2", description="tenths of a ns"))
    records = las.points.array.view(np.uint8).reshape(count, -1)
    records[:, 12:] = np.random.default_rng(1).integers(0, 256, records[:, 12:].shape)
    las.return_number = np.maximum(las.return_number, 1)
    las.number_of_returns = np.maximum(las.number_of_returns, 1)
    if point_format >= 6:
        las.scanner_channel[:] = 0
    return las


def with_wkt(las, wkt):
    las.header.vlrs = [WktCoordinateSystemVlr(wkt)]
    las.header.global_encoding.wkt = True
    return las


def saved(las, path):
    las.write(path)
    return path


def patched(path, **fields):
    """Overwrite fields of the file's header."""
    places = places_in(path.read_bytes())
    scaling = np.ndarray((), SCALING, places.base, offset=131)
    for name, value in fields.items():
        (scaling if name in SCALING.names else places)[name] = value
    path.write_bytes(places.base)
    return path


def read(source, **options):
    """The cloud, and the warnings that came with it."""
    with collecting_warnings() as messages:
        return read_points(source, **options), messages


def xyz_of(cloud):
    return np.column_stack([cloud.x, cloud.y, cloud.z])


def save_copc(las, path):
    """A COPC file whose octree has an empty root and up to eight nodes below it."""
    low, high = las.xyz.min(axis=0), las.xyz.max(axis=0)
    centre, half_side = (low + high) / 2, (high - low).max() / 2
    keys, node_of = np.unique(las.xyz >= centre, axis=0, return_inverse=True)
    las.points = las.points[np.argsort(node_of, kind="stable")]
    counts = np.bincount(node_of)
    las.header.vlrs.insert(0, laspy.VLR("copc", 1, record_data=bytes(160)))
    las.evlrs = VLRList()
    data = saved(las, path).read_bytes()
    points_start = int(places_in(data)["points_start"])

    extra_bytes = las.point_format.num_extra_bytes
    fixed, codec = (
        lazrs.LazVlr.new_for_compression(las.point_format.id, extra_bytes, is_variable)
        for is_variable in (False, True)
    )
    file = io.BytesIO()
    file.write(data[:points_start].replace(fixed.record_data(), codec.record_data()))
    compressor = lazrs.LasZipCompressor(file, codec)
    compressor.compress_chunks(
        [p.tobytes() for p in np.split(las.points.array, counts.cumsum()[:-1])]
    )
    compressor.done()

    file.seek(points_start)
    table = lazrs.read_chunk_table(file, codec)
    page, start = struct.pack("<4iQ2i", *[0] * 7), points_start + 8
    for key, (count, size) in zip(keys, table, strict=False):
        page += struct.pack("<4iQ2i", 1, *key.tolist(), start, size, count)
        start += size
    evlr_start = file.seek(0, io.SEEK_END)
    file.write(struct.pack("<H16sHQ32s", 0, b"copc", 1000, len(page), b"") + page)
    file.seek(375 + 54)
    file.write(struct.pack("<5d2Q", *centre, half_side, 1.0, evlr_start + 60, len(page)))
    path.write_bytes(file.getvalue())
    return patched(path, evlr_start=evlr_start, evlr_count=1)
