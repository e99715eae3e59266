import matplotlib
import pytest

from nested_risk.simulation import GMWB, HedgedAnnuity

matplotlib.use("agg")


@pytest.fixture(scope="session")
def short():
    """A three-year annuity: every feature of the default one, at a fortieth of the cost."""
    return HedgedAnnuity(GMWB(periods=36, withdrawal=0.025), device="cpu")


@pytest.fixture(scope="session")
def scenarios(short):
    return short.scenarios(2000, seed=1)
