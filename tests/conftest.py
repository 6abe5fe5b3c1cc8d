import gc
import os
import sysconfig

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# Ray jobs call `ray` and `distlineage` by name, and the environment may not be activated.
os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core already has a test
os.environ.pop("MLFLOW_TRACKING_URI", None)
gc.set_threshold(50_000)  # as the command does

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws literals from whichever of our modules are loaded. Its examples would then
# change with any edit of the source, and with the order of the tests.
providers._get_local_constants = lambda: providers._local_constants


def pytest_addoption(parser):
    parser.addoption("--seeds", help="run each test once for each of these shifts, such as 1,2,3")


def pytest_generate_tests(metafunc):
    if listed := metafunc.config.getoption("--seeds"):
        shifts = [int(shift) for shift in listed.split(",")]
        metafunc.parametrize(
            "seed_shift", shifts, indirect=True, scope="module", ids="seed{}".format
        )


@pytest.fixture(scope="module", autouse=True)
def seed_shift(request):
    """A fixture that is shared between tests asks for this one, to be made again for each shift."""
    import seeds  # only now, since numpy must find the environment as it is set above

    seeds.shift = getattr(request, "param", 0)


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no core idles at the end."""
    items.sort(key=lambda item: item.path.parent.name != "system")


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    """MLflow's default store, and much else, goes to the working directory."""
    monkeypatch.chdir(tmp_path)
