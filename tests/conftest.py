import hashlib
import os
from functools import lru_cache
from pathlib import Path

import laspy
import pytest
from hypothesis import HealthCheck, settings

import canopy
from canopy.detector.models import Model
from tests.mapping.surveys import write_quarters

ROOT = Path(__file__).resolve().parents[1]
REAL_DATA = Path(os.environ.get("CANOPY_DATA", ROOT.parent / "shared" / "data"))
# The main job from end to end, the promises, and the quick tests of what it is built from.
FAST_TIER = (
    "cli/test_app",
    "core/",
    "evaluation/test_matching",
    "files/test_paths",
    "io/test_tables",
    "lidar/test_chen",
    "lidar/test_dem",
    "lidar/test_slope",
    "mapping/test_in_memory",
    "mapping/test_measure_trees",
    "mapping/test_settings",
    "mapping/test_operations",
    "optical/test_illumination",
    "results/test_columns",
    "segment/",
    "stands/test_stand_arithmetic",
    "test_promises",
)

# PyTorch's threads would spin while they wait for a core that another test is using.
os.environ["OMP_WAIT_POLICY"] = "PASSIVE"

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--fast", action="store_true", help="run the fast tier, on no real data")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("fast") and collection_path.match("test_*.py"):
        return not collection_path.relative_to(ROOT / "tests").as_posix().startswith(FAST_TIER)
    return None


def pytest_collection_modifyitems(config, items):
    if config.getoption("fast"):
        items[:] = [item for item in items if "real_data" not in item.fixturenames]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With the data there, a skip would hide that nothing was checked on it."""
    report = yield
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if is_skip and "real_data" in item.fixturenames and REAL_DATA.is_dir():
        report.outcome = "failed"
        report.longrepr = f"{REAL_DATA} is there, so this test must run. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def networks_run_once_an_input():
    """Many tests map the same land, and a network's answer depends on nothing but its input."""
    run, kept_for = Model.__call__, lru_cache(200)(lambda *inputs: [])

    def remembering(model, layers):
        digests = ((n, v.shape, hashlib.sha1(v.tobytes()).digest()) for n, v in layers.items())
        if not (kept := kept_for(model.sha256, *digests)):
            kept.append(run(model, layers))
        return kept[0].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Model, "__call__", remembering)
        yield


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("the reference data is absent: point CANOPY_DATA at it")
    return REAL_DATA


@pytest.fixture(scope="session")
def sample_data():
    return ROOT / "sample_data"


@pytest.fixture(scope="session")
def savanna(sample_data):
    return sample_data / "savanna.laz"


@pytest.fixture(scope="session")
def savanna_cloud(savanna):
    return laspy.read(savanna)


@pytest.fixture(scope="session")
def savanna_map(savanna, tmp_path_factory):
    """The folder of a plain run, which no test may change."""
    return canopy.map_trees(savanna, out=tmp_path_factory.mktemp("savanna")).folder


@pytest.fixture
def quarters(savanna_cloud, tmp_path):
    return write_quarters(tmp_path / "survey", savanna_cloud)
