"""Chen et al. (2006), step by step: python scripts/examples/chen_steps.py OUT

The trees are those of `canopy crowns sample_data/savanna.laz --method chen-2006
--crown-sizes sample_data/savanna_trees.csv --set method.smallest_crown_m=1
--set method.trim_fraction=0 -o OUT`.
"""

import sys
from pathlib import Path

import numpy
import pandas
from matplotlib.figure import Figure

import canopy

DATA = Path(__file__).resolve().parents[2] / "sample_data"
out = Path(sys.argv[1] if len(sys.argv) > 1 else "chen_steps")

as_published = canopy.LidarOptions(ground="filter", ground_filter="chen", chm="highest")
dem, chm = canopy.height_models(canopy.read_points(DATA / "savanna.laz"), as_published)
field = pandas.read_csv(DATA / "savanna_trees.csv")
crown_size = canopy.fit_crown_size(field["height_m"], field["crown_diameter_m"])
tall = canopy.tree_mask(chm=chm, min_height_m=2)

cmm = canopy.canopy_maxima(chm, crown_size, alpha=0.0001)
smoothed = canopy.smooth(cmm, sigma_m=1 / 2.355)  # As wide as the smallest crown, of 1 m.
windows = smoothed.with_values(crown_size.diameter_m(smoothed.values, alpha=0.01))
tops = canopy.local_maxima(smoothed, windows, mask=tall)
basins = canopy.watershed(cmm, tops, mask=tall, max_radius_m=20)
distance = canopy.distance_transform(basins)
markers = canopy.h_maxima(distance, depth=0.5, mask=distance.values > 0)
wide = markers.values[2 * distance.values - chm.grid.cell_m >= 1]
markers = markers.with_values(markers.values * numpy.isin(markers.values, wide))
labels = canopy.watershed(distance, markers, mask=basins)
crowns = canopy.outline_crowns(labels, chm)

steps = {"DEM": dem, "CHM": chm, "CMM": cmm, "Windows and tops": windows, "Watershed": basins}
steps |= {"Distance": distance, "h-maxima": markers, f"{len(crowns)} crowns": labels}
figure = Figure(figsize=(18, 8), layout="constrained")
for ax, (title, raster) in zip(figure.subplots(2, 4).flat, steps.items(), strict=True):
    raster.plot(ax, title=title)
figure.axes[3].plot(tops["x"], tops["y"], "r.")
out.mkdir(parents=True, exist_ok=True)
figure.savefig(out / "chen_steps.png")
crowns.to_file(out / "chen_steps.gpkg")
