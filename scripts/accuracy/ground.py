"""Ground filtering on the ISPRS samples, and the DEM against the vendors' ground."""

import warnings
from dataclasses import replace

import numpy as np

from canopy.core.errors import CanopyWarning
from canopy.core.points import PointCloud
from canopy.io.points import read_points
from canopy.lidar.height_models import heights_above
from canopy.lidar.lidar_options import LidarOptions
from canopy.mapping.in_memory import find_ground, height_models

from .common import data_folder, print_table

ISPRS_SAMPLES = ["samp11", "samp21", "samp23", "samp31", "samp41", "samp51", "samp53", "samp61"]
SURVEYS = ["bcts/bcts_1", "bcts/bcts_2", "bcts/bcts_3", "bcts/bcts_4", "Topography"]
DEFAULT = LidarOptions(ground="filter")
CHEN = LidarOptions(ground="filter", ground_filter="chen")


def isprs_sample(name: str) -> tuple[PointCloud, np.ndarray]:
    folder = data_folder() / "isprs"
    return read_points(folder / f"{name}.laz"), np.load(folder / f"{name}_ground.npy")


def errors_percent(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Type I, type II and total."""
    wrong = truth != found
    return 100 * np.array([wrong[truth].mean(), wrong[~truth].mean(), wrong.mean()])


def turned(cloud: PointCloud, degrees: float) -> PointCloud:
    """The same scene, lying otherwise on the grid."""
    positions = (cloud.x + 1j * cloud.y) * np.exp(1j * np.radians(degrees))
    return replace(cloud, x=positions.real.copy(), y=positions.imag.copy())


def terrain_errors(name: str, options: LidarOptions = DEFAULT) -> tuple[float, float]:
    """RMSE in metres with the classes hidden: at the vendor's ground returns, and over its DEM."""
    cloud = read_points(data_folder() / "surveys" / f"{name}.laz")
    hidden = replace(cloud, classification=np.zeros_like(cloud.classification))
    dem = height_models(hidden, options).dem
    at_returns = heights_above(cloud, dem)[cloud.classification == 2]
    everywhere = dem.values - height_models(cloud).dem.on(dem.grid).values
    return _rms(at_returns), _rms(everywhere)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def _isprs_row(name: str) -> list[float]:
    cloud, truth = isprs_sample(name)
    others = find_ground(turned(cloud, 30)), find_ground(cloud, CHEN)
    totals = [errors_percent(truth, found)[2] for found in others]
    return [*errors_percent(truth, find_ground(cloud)), *totals]


def main() -> None:
    with warnings.catch_warnings(action="ignore", category=CanopyWarning):
        rows = {name: _isprs_row(name) for name in ISPRS_SAMPLES}
        rows["Mean"] = list(np.mean(list(rows.values()), axis=0))
        print_table(
            ["Sample", "Type I %", "Type II %", "Total %", "Total, turned 30°", "Total, Chen"],
            ([name, *(f"{value:.1f}" for value in row)] for name, row in rows.items()),
        )
        print_table(
            ["Survey", "At returns, m", "Whole DEM, m", "At returns, Chen", "Whole DEM, Chen"],
            ([name, *terrain_errors(name), *terrain_errors(name, CHEN)] for name in SURVEYS),
        )


if __name__ == "__main__":
    main()
