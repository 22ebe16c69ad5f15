"""Write the simulated stands of sample_data/: python -m scripts.make_sample_data [FOLDER]"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.simulator.camera import write_flight_lines, write_image
from scripts.simulator.scanner import write_lidar
from scripts.simulator.scene import grow, years_later
from scripts.simulator.stands import CONIFER, SAVANNA
from scripts.simulator.truth import write_compartments, write_plots, write_truth


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for stand in (SAVANNA, CONIFER):
        forest, scanner, camera, years = np.random.default_rng(stand.seed).spawn(4)
        scene = grow(stand, forest)
        write_lidar(folder / f"{stand.name}.laz", scene, scanner)
        write_image(folder / f"{stand.name}_cir.tif", scene, camera)
        write_truth(folder / f"{stand.name}_trees", scene)
        if stand is SAVANNA:
            later = replace(scene, crowns=years_later(scene, years))
            write_lidar(folder / "savanna_later.laz", later, years)
        print(f"{stand.name}: {len(scene.crowns)} simulated trees in {folder}")
    trees = pd.read_csv(folder / "conifer_trees.csv")
    write_plots(folder / "conifer_plots.csv", trees, CONIFER.south_west)
    write_compartments(folder / "conifer_stands.gpkg", CONIFER)
    write_flight_lines(folder / "conifer_lines", folder / "conifer_cir.tif")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "sample_data")
