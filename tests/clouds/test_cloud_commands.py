import geopandas
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pyproj import CRS
from scipy import stats

import canopy
from canopy import CanopyWarning, InputError
from canopy.cli import main
from canopy.clouds.point_metrics import METRICS
from canopy.io.points.las import LasReader

WEST, SOUTH, FOOT_M = 500_000, 4_000_000, 1200 / 3937
PLOTS = pd.DataFrame({"plot": ["a/1", "B"], "x": WEST + np.array([30, 12.5]), "y": SOUTH + 28.0})


def forest(slope=0.0, point_format=1, unit_m=1.0):
    """60 m of cones on a plane. Each pulse that meets a crown reaches the ground as well."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0.01, 59.99, (2, 12_000)).round(2)
    crown_m = (8 + x / 4) * (1 - np.hypot(x % 10 - 5, y % 10 - 5) / 8) + random.random(len(x))
    hit = np.flatnonzero(np.hypot(x % 10 - 5, y % 10 - 5) < 4)
    header = laspy.LasHeader(
        point_format=point_format, version="1.4" if point_format > 5 else "1.2"
    )
    header.scales, header.offsets = (
        [0.01] * 3,
        np.round([WEST / unit_m, SOUTH / unit_m, 500 * slope]),
    )
    header.add_crs(CRS(32610 if unit_m == 1 else 2227))
    las = laspy.LasData(header)
    las.x, las.y = (np.r_[x, x[hit]] + WEST) / unit_m, (np.r_[y, y[hit]] + SOUTH) / unit_m
    las.z = (np.r_[0 * x, crown_m[hit]] + slope * (np.r_[x, x[hit]] + 3000)) / unit_m
    is_second = np.isin(np.arange(len(las)), hit)
    las.return_number, las.number_of_returns = (
        1 + is_second,
        1 + (is_second | (np.arange(len(las)) >= len(x))),
    )
    las.classification = np.where(np.arange(len(las)) < len(x), 2, 1)
    las.intensity, las.gps_time = random.integers(1, 300, len(las)), np.arange(len(las))
    return las


def saved(las, path):
    path.parent.mkdir(exist_ok=True)
    las.write(path)
    return path


def in_tiles(las, folder):
    """Two files that overlap by 4 m, of which one has other offsets."""
    saved(las[las.x < WEST + 32], folder / "west.laz")
    east = las[las.x > WEST + 28]
    east.change_scaling(offsets=east.header.offsets + np.array([7, 7, 0]))
    saved(east, folder / "east.laz")
    return folder


@pytest.fixture
def plots(tmp_path):
    PLOTS.to_csv(tmp_path / "plots.csv", index=False, sep=";", decimal=",")
    return tmp_path / "plots.csv"


def by_numpy(las, area_m2):
    x, y, z, i = (np.array(values, float) for values in (las.x, las.y, las.z, las.intensity))
    number, is_ground = np.array(las.return_number), np.array(las.classification) == 2
    found = {"itot": i.sum(), "n": len(z), "area": np.ptp(x) * np.ptp(y)}
    for letter, values in (("z", z), ("i", i)):
        found |= {f"{letter}max": values.max(), f"{letter}mean": values.mean()}
        found |= {f"{letter}sd": values.std(ddof=1), f"{letter}skew": stats.skew(values)}
        found[f"{letter}kurt"] = stats.kurtosis(values, fisher=False)
    layers = np.histogram(z[z < np.ceil(z.max())], np.arange(np.ceil(z.max()) + 1))[0]
    found["zentropy"] = stats.entropy(layers) / np.log(len(layers))
    found |= {"pzabovezmean": 100 * np.mean(z > z.mean()), "pzabove2": 100 * np.mean(z > 2)}
    found |= {f"zq{percent}": np.percentile(z, percent) for percent in range(5, 100, 5)}
    inner = z[(z > 0) & (z < z.max())]
    found |= {f"zpcum{n}": 100 * np.mean(inner < n * (z.max() / 10)) for n in range(1, 10)}
    found |= {
        f"ipcumzq{p}": 100 * i[z <= found[f"zq{p}"]].sum() / i.sum() for p in range(10, 99, 20)
    }
    found |= {f"p{n}th": 100 * np.mean(number == n) for n in range(1, 6)}
    found |= {"ipground": 100 * i[is_ground].sum() / i.sum(), "pground": 100 * is_ground.mean()}
    return found | {"pulses_per_m2": np.sum(number == 1) / area_m2}


def within(las, plot, radius_m):
    return np.hypot(np.array(las.x) - plot.x, np.array(las.y) - plot.y) <= radius_m


def read_grid(folder):
    with rasterio.open(folder / "metrics.tif") as file:
        assert file.descriptions == METRICS
        assert (file.bounds.left, file.bounds.bottom, file.crs) == (WEST, SOUTH, "EPSG:32610")
        return file.read()


def test_metrics_equal_numpy_and_themselves_when_tiled(tmp_path, plots):
    las = forest()
    flags = ["--cell-size", "20", "--plots", str(plots), "--radius", "10", "-q", "-o"]
    assert main(["metrics", str(saved(las, tmp_path / "a.laz")), *flags, str(tmp_path / "a")]) == 0
    grid = read_grid(tmp_path / "a")
    rows, cols = (SOUTH + 60 - np.array(las.y)) // 20, (np.array(las.x) - WEST) // 20
    for row, col in np.ndindex(3, 3):
        expected = by_numpy(las[(rows == row) & (cols == col)], 400)
        assert dict(zip(METRICS, grid[:, row, col], strict=True)) == pytest.approx(expected, 1e-6)
    table = geopandas.read_file(tmp_path / "a" / "metrics.gpkg", layer="plots")
    for plot in table.itertuples():
        expected = by_numpy(las[within(las, plot, 10)], 100 * np.pi)
        assert table.loc[plot.Index, list(METRICS)].to_dict() == pytest.approx(expected)

    tiles = in_tiles(las, tmp_path / "tiles")
    canopy.map_metrics(tiles, out=tmp_path / "b", tile_size_m=40, workers=1)
    np.testing.assert_allclose(read_grid(tmp_path / "b"), grid, rtol=1e-6)


def test_metrics_are_of_heights_and_leave_out_noise(tmp_path):
    las = forest(slope=0.3)
    las.z[-1] += 90
    las.classification[-2] = 7
    canopy.map_metrics(saved(las, tmp_path / "a.laz"), out=tmp_path, cell_size_m=20)
    grid = dict(zip(METRICS, read_grid(tmp_path), strict=True))
    assert grid["n"].sum() == len(las) - 2
    assert grid["zmax"].max() == pytest.approx(forest().z.max(), abs=0.05)


@pytest.mark.parametrize("unit_m", [1.0, FOOT_M])
@pytest.mark.filterwarnings("ignore:.*true size")
def test_normalising_keeps_the_elevation_and_every_other_field(tmp_path, unit_m):
    old = forest(0.3, 6, unit_m)
    canopy.write_ground(saved(old, tmp_path / "a.laz"), out=tmp_path / "out", normalize=True)
    new = laspy.read(tmp_path / "out" / "a.laz")
    assert np.quantile(np.abs(new.z * unit_m - forest().z), 0.98) < 0.02
    np.testing.assert_allclose(new.elevation, old.z, atol=1e-9)
    assert (new.header.mins[2], new.header.maxs[2]) == pytest.approx((new.z.min(), new.z.max()))
    for name in set(old.point_format.dimension_names) - {"Z"}:
        np.testing.assert_array_equal(new[name], old[name], name)
    with pytest.warns(CanopyWarning, match="already normalised"):
        canopy.write_ground(tmp_path / "out", out=tmp_path / "again.laz", normalize=True)
    assert laspy.read(tmp_path / "again.laz").points == new.points


def test_the_ground_has_no_seam_keeps_water_and_decodes_each_file_once(tmp_path, monkeypatch):
    las = forest(slope=0.3)
    las.classification = np.select([las.y < SOUTH + 5, las.y > SOUTH + 55], [9, 12], 1)
    options = {"normalize": True, "workers": 1}
    canopy.write_ground(saved(las, tmp_path / "a.laz"), out=tmp_path / "whole.laz", **options)
    whole = laspy.read(tmp_path / "whole.laz")
    is_kept = np.array(las.classification) > 1
    np.testing.assert_array_equal(whole.classification[is_kept], las.classification[is_kept])
    np.testing.assert_array_equal((whole.classification == 2)[~is_kept], (whole.z < 1)[~is_kept])

    decoded, records = [], LasReader.records

    def counted(reader, *flags, **keywords):
        decoded.extend([reader.path.name] * bool(reader.laz_record))
        return records(reader, *flags, **keywords)

    tiles = in_tiles(las, tmp_path / "tiles")
    monkeypatch.setattr(LasReader, "records", counted)
    canopy.write_ground(tiles, out=tmp_path / "out", tile_size_m=40, **options)
    assert sorted(decoded) == ["east.laz", "west.laz"]
    for name in decoded:
        part = laspy.read(tmp_path / "out" / name)
        same = whole[np.array(part.gps_time, int)]
        np.testing.assert_array_equal(part.classification, same.classification)
        np.testing.assert_allclose(part.z, same.z, atol=0.011)


@pytest.mark.parametrize("normalize", [False, True])
def test_a_plot_across_two_files_has_each_of_its_points_once(tmp_path, plots, normalize):
    las = forest(slope=0.3)
    options = {"plots": plots, "radius_m": 10, "normalize": normalize, "workers": 1}
    files = canopy.clip_plots(in_tiles(las, tmp_path / "tiles"), out=tmp_path / "out", **options)
    assert [path.name for path in files.values()] == ["a_1.laz", "B.laz"]
    for plot in PLOTS.itertuples():
        cut, inside = laspy.read(files[plot.plot]), within(las, plot, 10)
        assert cut.header.parse_crs() == CRS(32610)
        np.testing.assert_allclose(
            [cut.header.mins, cut.header.maxs], [cut.xyz.min(0), cut.xyz.max(0)]
        )
        assert cut.header.number_of_points_by_return[0] == np.sum(cut.return_number == 1)
        cut = cut[np.argsort(cut.gps_time)]
        np.testing.assert_array_equal(cut.intensity, las.intensity[inside])
        expected = (forest() if normalize else las).xyz[inside]
        np.testing.assert_allclose(cut.xyz, expected, rtol=0, atol=0.03 if normalize else 1e-6)


def test_polygons_in_another_crs_are_cut_and_plots_off_the_survey_are_named(tmp_path):
    las, edges = forest(), np.array([[10.005, 20.005], [900, 950]])
    boxes = shapely.box(WEST + edges[:, 0], SOUTH - 3, WEST + edges[:, 1], SOUTH + 61)
    polygons = geopandas.GeoDataFrame(geometry=boxes, crs=32610).to_crs(4326)
    with pytest.warns(CanopyWarning) as caught:
        cloud = saved(las, tmp_path / "a.las")
        files = canopy.clip_plots(cloud, plots=polygons, radius_m=9, out=tmp_path)
    told = " ".join(str(warning.message) for warning in caught)
    for words in ("outside the survey: 2.", "only partly on the survey: 1.", "--radius was not"):
        assert words in told
    assert len(laspy.read(files["1"])) == np.sum((las.x > WEST + 10.005) & (las.x < WEST + 20.005))


def test_bad_input_names_its_cause_and_writes_nothing(tmp_path):
    cloud, out = saved(forest(), tmp_path / "a.las"), tmp_path / "out"
    for table, message in [
        (PLOTS, "no radius"),
        (PLOTS.assign(radius_m=[10, 0]), "radius 0"),
        (PLOTS.assign(radius_m=10, plot=["a", "A"]), "'a' repeated in 2 rows"),
        (PLOTS.assign(radius_m=10, plot=["a/b", "a:b"]), "no file name may hold"),
        (PLOTS.assign(radius_m=10, x=PLOTS["x"] + 5000), "No plot of .* holds a point"),
    ]:
        table.to_csv(tmp_path / "plots.csv", index=False)
        with pytest.raises(InputError, match=message):
            canopy.clip_plots(cloud, plots=tmp_path / "plots.csv", out=out)
    with pytest.raises(InputError, match="--cell-size"):
        canopy.map_metrics(cloud, out=out, cell_size_m=0)
    with pytest.raises(InputError, match="Give -o a folder"):
        canopy.write_ground(in_tiles(forest(), tmp_path / "tiles"), out=out / "one.laz")
    with pytest.raises(InputError, match="replace the input"):
        canopy.write_ground(tmp_path / "tiles", out=tmp_path / "tiles", overwrite=True)
    assert not out.exists()
