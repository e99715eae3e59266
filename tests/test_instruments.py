"""A new hedge instrument, made by the recipe on the architecture page and nothing else."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nested_risk.estimators import single_stage
from nested_risk.levy import Put
from nested_risk.metamodels import DeltaNet
from nested_risk.simulation import GMMB, Book, Economy, Hedge, HedgedAnnuity, Heston
from nested_risk.simulation.hedge.instruments import Direction, Instrument

HESTON = Heston(0.04, 1.5, 0.04, 0.4, -0.3, rate=0)
ECONOMY, PUT = Economy({"US": HESTON}), GMMB(12, gross_fee=0, net_fee=0)


@dataclass(frozen=True)
class VarianceForward(Instrument):
    """Pays the index's variance at the period's end, for its expected value paid at the start."""

    model: Heston
    name = "variance"

    @property
    def direction(self):
        return Direction(spread=0.02, states={("US", "variance"): 1.0})

    def prices(self, market, age):
        variance = market.scenarios.variances["US"]
        kept, usual = self.sensitivity(market), self.model.long_variance
        return usual + kept * (variance[:, :-1] - usual), variance[:, 1:]

    def sensitivity(self, market):
        return np.full(market.shape, np.exp(-self.model.reversion * market.period))


@dataclass(frozen=True)
class WithVariance(Hedge):
    variance: bool = field(default=True, kw_only=True)

    def instruments(self, economy):
        instruments = super().instruments(economy)
        if self.variance:
            instruments.append(VarianceForward(economy.indices["US"]))
        return instruments


BOOK = Book(
    pd.DataFrame({"account": 500, "base": 500, "months_left": [12, 12], "maturity_benefit": True})
)


@pytest.mark.parametrize("contract", [PUT, BOOK], ids=["rider", "book"])
def test_its_position_matches_the_puts_sensitivity_to_variance(contract):
    problem = HedgedAnnuity(contract, ECONOMY, hedge=WithVariance())
    same = problem.scenarios(1, seed=1)[np.zeros(40, int)]
    units = problem.deltas(same, 500, seed=2)[:, 0, 1]
    up, down = (
        Heston(v, 1.5, 0.04, 0.4, -0.3, rate=0).price(Put(100), maturity=1).value
        for v in (0.0401, 0.0399)
    )
    exact = 10 * (up - down) / 0.0002 / np.exp(-1.5 / 12)
    assert units.mean() == pytest.approx(exact, abs=4 * stats.sem(units) + 0.01 * exact)
    assert "units variance" in problem.trace(same[0], problem.deltas(same[0], 2, seed=1))


@pytest.mark.slow
def test_it_is_learned_and_narrows_the_loss():
    plain, both = (
        HedgedAnnuity(PUT, ECONOMY, hedge=WithVariance(variance=x)) for x in (False, True)
    )
    scenarios = plain.scenarios(1500, seed=1)
    simulated = both.losses(scenarios, 1000, seed=2)
    assert simulated.std() < 0.85 * plain.losses(scenarios, 1000, seed=2).std()
    learned = single_stage(both, scenarios, DeltaNet(), seed=3).losses
    assert np.mean((learned - simulated) ** 2) < 0.03 * simulated.var()
