"""Today's Greeks, against closed forms."""

import numpy as np
import pytest
from closed_forms import black_put, forward_variance

from nested_risk.simulation import GMMB, BlackScholes, Economy, HedgedAnnuity, HullWhite, Rider

VOLATILITY, RATE = 0.2, 0.03
MARKET = BlackScholes(0, VOLATILITY / 12**0.5, RATE / 12)
RATES = HullWhite(RATE, 0.1, 0.01)
PUT = GMMB(60, gross_fee=0, net_fee=0)


def near(expected, error):
    return pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize("rates", [None, RATES])
def test_parallel_rho_of_a_put(rates):
    today = HedgedAnnuity(PUT, Economy({"US": MARKET}, rates)).value(20_000, seed=1)
    variance = forward_variance(VOLATILITY, 0.1, 0.01 * (rates is not None), 0, 5)
    in_strike = black_put(1000, 1000 * np.exp(-5 * RATE), variance)[1]
    assert today.parallel_rho == near(-5 * in_strike, today.parallel_rho_stderr)
    assert today.parallel_rho_stderr < 0.01 * abs(today.parallel_rho)


class Floater(Rider):
    """Pays the interest on 100, and the ten-year rate on 50."""

    periods = 24

    def start(self):
        return {"fund": 1.0}

    def step(self, state, now):
        return state, 100 * np.expm1(now["rate"]) + 50 * now["zero_rate_10"]


def test_a_step_sees_a_constant_rate_move():
    def value(rate):
        discounts = np.exp(-rate * np.arange(1, 25) / 12)
        return 100 * (1 - discounts[-1]) + 50 * rate * discounts.sum()

    today = HedgedAnnuity(Floater(), MARKET).value(100, seed=1)
    assert today.value == pytest.approx(value(RATE))
    assert today.parallel_rho == pytest.approx((value(RATE + 1e-6) - value(RATE - 1e-6)) / 2e-6)
    assert today.rho is None
