import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from canopy.lidar.chm import pit_free_layers
from canopy.lidar.returns import CellReturns
from tests.lidar.clouds import planned, stand


def partial_chm(positions, z, centres, longest_cells):
    mesh = Delaunay(positions)
    corners = positions[mesh.simplices]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    kept = edges[mesh.find_simplex(centres)] <= longest_cells
    return np.where(kept, LinearNDInterpolator(mesh, z)(centres), np.nan)


def test_the_surface_is_the_highest_of_the_partial_chms():
    cloud = stand(lambda x, y: 0 * x + 0.2, [(8, 8, 19, 5), (15, 14, 8, 4)], side_m=20)
    grids, _ = planned(cloud)
    heights = CellReturns.of(grids, "highest", grids["highest"].grid)
    z, cells = heights.z[heights.present], np.argwhere(heights.present)
    positions = cells + np.dstack([heights.south, heights.east])[heights.present]
    centres = np.dstack(np.indices(heights.z.shape)) + 0.5
    layers = [
        partial_chm(positions[z >= floor_m], z[z >= floor_m], centres, 3 if floor_m else np.inf)
        for floor_m in (0, 2, 5, 10, 15)
    ]
    agree = np.isclose(pit_free_layers(heights), np.fmax.reduce(layers), atol=0.05)
    assert agree[2:-2, 2:-2].mean() > 0.99  # Slivers are left out.
