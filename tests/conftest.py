import shutil
import sys

import matplotlib
import pytest
from host_cupy import REQUIRED, HostCupy

from nested_risk.simulation import GMWB, HedgedAnnuity
from nested_risk.simulation.inner import cuda

matplotlib.use("agg")


@pytest.fixture(scope="session")
def short():
    """A three-year annuity: every feature of the default one, at a fortieth of the cost."""
    return HedgedAnnuity(GMWB(periods=36, withdrawal=0.025), device="cpu")


@pytest.fixture(scope="session")
def scenarios(short):
    return short.scenarios(2000, seed=1)


@pytest.fixture
def saved(tmp_path):
    """Write text to a file, and return its path."""

    def save(text, name="file.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return save


def forget():
    cuda.gpu_obstacle.cache_clear()
    cuda._raw_kernel.cache_clear()


@pytest.fixture
def install(monkeypatch):
    """Put something in CuPy's place for one test."""

    def put(module):
        monkeypatch.setitem(sys.modules, "cupy", module)
        forget()
        return module

    yield put
    forget()


@pytest.fixture(scope="session")
def build_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("kernels")


@pytest.fixture
def host(install, build_folder):
    if not REQUIRED and (sys.platform != "linux" or not shutil.which("c++")):
        pytest.skip("The launch shim needs Linux and a C++ compiler")
    return install(HostCupy(build_folder))
