import geopandas
import pytest
import shapely

import canopy
from tests.report.folders import map_two_plots


@pytest.fixture(scope="package")
def far_plots(tmp_path_factory):
    return map_two_plots(tmp_path_factory.mktemp("plots"), 500_000)


@pytest.fixture(scope="package")
def farm(tmp_path_factory, sample_data):
    """The simulated savanna with its steps, its understorey, its scores and three paddocks."""
    asked = {"method": "chen", "write_steps": True, "understorey": True, "metrics": True}
    result = canopy.map_trees(
        sample_data / "savanna.laz", out=tmp_path_factory.mktemp("farm"), workers=1, **asked
    )
    west, south, east, north = result.run["bounds"]
    x, y = (west + east) / 2, (south + north) / 2
    boxes = [(west, y, east, north), (west, south, x, y), (x, south, east, y)]
    own = {"owner": ["Ames", "Bo", "Ames"], "paddock": ["North ridge", "Creek #2", "Back/40"]}
    shapes = [shapely.box(*box) for box in boxes]
    paddocks = geopandas.GeoDataFrame(own, geometry=shapes, crs=result.crowns.crs)
    canopy.map_stands(result, polygons=paddocks, biomass="chave", dbh="jucker")
    canopy.evaluate(result, sample_data / "savanna_trees.gpkg", save=True)
    return result
