"""Strike arrays, Greeks, implied volatility, densities, and Heston's prices."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from nested_risk.levy import (
    CGMY,
    NIG,
    Asian,
    Brownian,
    Call,
    CustomProcess,
    Kou,
    Merton,
    Put,
    VarianceGamma,
    implied_volatility,
    price,
)
from nested_risk.simulation import Heston

STRIKES = np.geomspace(40, 250, 41)
PROCESSES = [
    Brownian(0.2),
    Merton(0.05, 2, -0.3, 0.02),
    Kou(0.2, 0.2, 0.5, 1.05, 0.3),
    VarianceGamma(0.12, 0.2, -0.14),
    NIG(15, -5, 0.5),
    CGMY(0.0244, 0.0765, 7.5515, 1.2945),
]


@pytest.mark.parametrize("t", [1 / 365, 0.1, 1, 30])
@pytest.mark.parametrize("process", PROCESSES, ids=lambda p: type(p).__name__)
def test_strike_arrays_against_the_probabilities_of_exercise(process, t):
    neutral, x = process.risk_neutral(0.04, 0.01), np.log(STRIKES / 100)
    held, owed = np.exp(-0.01 * t), STRIKES * np.exp(-0.04 * t)
    plain, share = (neutral.law(t, tilt).tails(x) for tilt in (0, 1))
    for kind, side, sign in [(Put, 0, -1), (Call, 1, 1)]:
        found = price(kind(STRIKES), process, 100, t, 0.04, 0.01, "fourier")
        expected = sign * (100 * held * share[side] - owed * plain[side])
        assert found.value == pytest.approx(expected, abs=2e-9)
        assert found.value == pytest.approx(expected, rel=1e-4, abs=1e-25)
        assert found.delta == pytest.approx(sign * held * share[side], abs=1e-9)
        assert found.gamma == pytest.approx(owed * neutral.pdf(x, t) / 100**2, rel=1e-6, abs=1e-10)
        one = price(kind(STRIKES[7]), process, 100, t, 0.04, 0.01, "fourier")
        assert isinstance(one.value, float) and one.value == pytest.approx(found.value[7], abs=1e-9)


@pytest.mark.parametrize(
    ("process", "strike", "terms", "greek", "value", "tolerance"),
    [
        # Haug, as in QuantLib's test suite
        (Brownian(0.36), 100, (105, 0.5, 0.1, 0.1), "delta", 0.5946, 5e-5),
        (Brownian(0.3), 60, (55, 0.75, 0.1, 0), "gamma", 0.0278, 5e-5),
        # Differences of Merton's series
        (Merton(0.12, 0.4, -0.12, 0.18), 100, (100, 1, 0.05, 0.01), "delta", 0.670657, 1e-6),
        (Merton(0.12, 0.4, -0.12, 0.18), 100, (100, 1, 0.05, 0.01), "gamma", 0.0229409, 1e-6),
    ],
)
def test_known_greeks(process, strike, terms, greek, value, tolerance):
    found = price(Call(strike), process, *terms, method="fourier")
    assert getattr(found, greek) == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("spread", [1e-3, 0.05, 0.5, 4])
def test_implied_volatility_inverts_black_and_scholes(spread):
    z = np.linspace(0, 20, 21)
    strikes = np.exp(z * min(spread, 0.5))
    d = spread / 2 - np.log(strikes) / spread
    calls = stats.norm.cdf(d) - strikes * stats.norm.cdf(d - spread)
    assert implied_volatility(Call(strikes), calls, 1, 4, 0) == pytest.approx(spread / 2, rel=1e-8)
    puts = calls / strikes
    assert implied_volatility(Put(1 / strikes), puts, 1, 1, 0) == pytest.approx(spread, rel=1e-8)
    assert implied_volatility(Call(90), 10, rate=0) < 0.02


@pytest.mark.parametrize("t", [1 / 365, 1 / 12, 5])
def test_densities_against_closed_forms(t):
    x = np.sqrt(t) * np.array([-2, -0.5, -0.01, -1e-7, 1e-5, 0.1, 1])
    law = stats.norminvgauss(7.5 * t, -2.5 * t, 0.1 * t, 0.5 * t)
    assert NIG(15, -5, 0.5, drift=0.1).pdf(x, t) == pytest.approx(law.pdf(x), rel=1e-7)
    sigma, nu, theta = 0.12, 0.2, -0.14
    shape, root = t / nu, np.sqrt(2 * sigma**2 / nu + theta**2)
    bessel = special.kv(shape - 0.5, abs(x) * root / sigma**2) * (abs(x) / root) ** (shape - 0.5)
    constant = 2 / (nu**shape * np.sqrt(2 * np.pi) * sigma * special.gamma(shape))
    expected = constant * np.exp(theta * x / sigma**2) * bessel
    assert VarianceGamma(sigma, nu, theta).pdf(x, t) == pytest.approx(expected, rel=1e-5)
    assert Brownian(0.2).pdf([-np.inf, 1e9], t).tolist() == [0, 0]


@pytest.mark.parametrize("size", [1e-2, 1, 1e3, 1e6])
def test_cumulants_keep_their_digits_at_any_scale(size):
    expected = np.array([1, 2, 6, 36]) / size ** np.arange(4)
    assert NIG(2**0.5 * size, size, 1).cumulants() == pytest.approx(expected, rel=1e-9, abs=0)
    own = CustomProcess(lambda xi: np.log(1 + (xi / size) ** 2), (-size, size))
    assert own.cumulants()[1::2] == pytest.approx([2 / size**2, 12 / size**4], rel=1e-9, abs=0)
    jump = 1 / size
    expected = 3 * jump**4 * (1 + 6 + 3)
    assert Merton(jump, 3, jump, jump).cumulants()[3] == pytest.approx(expected, rel=1e-9, abs=0)


def test_published_heston_prices():
    # Lewis, as in QuantLib's test suite
    found = price(Call([80, 90, 100, 110, 120]), Heston(0.04, 4, 0.25, 1, -0.5), 100, 1, 0.01, 0.02)
    lewis = [26.774758743998856, 20.93334900059671, 16.070154917028834, 12.132211516709845]
    assert found.value == pytest.approx([*lewis, 9.024913483457835], abs=1e-11)
    # Andersen 2008, case I, as tabulated by PyFENG
    found = Heston(0.04, 0.5, 0.04, 1, -0.9, rate=0).price(Call([60, 70, 100, 140]), maturity=10)
    assert found.value == pytest.approx(
        [44.32997507, 35.8497697, 13.08467014, 0.29577444], abs=1e-8
    )
    # The setting of the NAG library's example, at the market's own rate
    found = Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711, rate=0.025 / 12).price(Call(100))
    greeks = [found.value, found.delta, found.gamma]
    assert greeks == pytest.approx([7.274267, 0.694478, 0.02514], abs=1e-5)


HARSH = [
    Heston(0.04, 0.5, 0.04, 1, -0.9),
    Heston(0.01, 0.1, 0.02, 3, -0.5),
    Heston(0.09, 0.2, 0.04, 2, 0.8),
    Heston(0, 3, 0.04, 0.5, -1),
]


@pytest.mark.parametrize("t", [0.05, 30])
@pytest.mark.parametrize("model", HARSH)
def test_hestons_characteristic_function_solves_its_riccati_equation(model, t):
    low, high = model.finite_moments(t)
    lines = [0.5, 0.9 * max(low, -50)] + [1 + 0.9 * min(high - 1, 50)] * (high > 1.001)
    z = np.add.outer(lines, 1j * np.array([0, 0.3, 2, 15])).ravel()
    kappa, xi = model.reversion, model.vol_of_variance

    def slopes(_, y):
        b = y[: len(z)]
        slope = z * (z - 1) / 2 - (kappa - model.correlation * xi * z) * b + (xi * b) ** 2 / 2
        return np.append(slope, kappa * model.long_variance * b)

    solved = integrate.solve_ivp(
        slopes, (0, t), np.zeros(2 * len(z), complex), "DOP853", rtol=1e-10, atol=1e-12
    )
    b, a = solved.y[:, -1].reshape(2, -1)
    assert model.log_characteristic(-1j * z, t) == pytest.approx(a + b * model.variance, rel=1e-6)


@pytest.mark.parametrize("model", HARSH)
def test_thirty_year_heston_prices_against_quadrature(model):
    strikes = np.array([0.3, 1, 2])
    u, weights = np.polynomial.legendre.leggauss(16)
    edges = np.append(np.linspace(0, 4, 17), np.arange(6, 6000, 2))
    u, weights = (
        (edges[:-1] + np.outer(u + 1, np.diff(edges) / 2)),
        np.outer(weights, np.diff(edges) / 2),
    )
    terms = weights * np.exp(model.log_characteristic(u - 0.5j, 30)) / (u * u + 0.25)
    sums = [(terms * np.exp(-1j * u * np.log(strike))).real.sum() for strike in strikes]
    expected = 1 - np.sqrt(strikes) / np.pi * sums
    assert model.price(Call(strikes), 1, 30, 0).value == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("correlation", "t"), [(1, 0.005), (1, 0.3), (-1, 18)])
def test_heston_with_perfect_correlation_is_the_limit(correlation, t):
    edge, near = (
        Heston(0.08, 0.24, 0.04, 2.5, rho).price(Call(STRIKES), maturity=t).value
        for rho in (correlation, correlation * (1 - 1e-9))
    )
    assert edge == pytest.approx(near, abs=1e-5)


def test_heston_without_noise_is_black_scholes_and_simulates_other_payoffs():
    total = 0.04 * 2 + (0.09 - 0.04) * -np.expm1(-3) / 1.5
    found = Heston(0.09, 1.5, 0.04, 0, -0.5).price(Put(STRIKES), maturity=2, rate=0.05)
    expected = price(Put(STRIKES), Brownian(np.sqrt(total / 2)), maturity=2, method="fourier")
    assert found.value == pytest.approx(expected.value, abs=1e-9)
    model = Heston(0.04, 1.5, 0.04, 0.5, -0.7)
    digital, put = (
        model.price(lambda s: 1.0 * (s < 90), n_paths=50_000, seed=1),
        model.price(Put(90)),
    )
    assert digital.value == pytest.approx(
        (put.value - 100 * put.delta) / 90, abs=4 * digital.stderr
    )
    with pytest.raises(TypeError, match="depends on the path"):
        model.price(Asian(Call(100)))


def test_strike_lists_are_values_and_show_as_tables():
    assert Call([90, 100]) == Call(np.array([90.0, 100])) != Put([90, 100])
    assert len({Call([90, 100]), Call((90, 100)), Call(90), Call(90.0)}) == 2
    found = price(Call(STRIKES), Brownian(0.2), method="fourier")
    assert "Gamma" in found.summary() and "..." in found.summary()
    with pytest.raises(TypeError, match="41 prices"):
        float(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Call([90, -1]), "strike must be above 0, got -1.0 at index 1"),
        (lambda: Call([]), "strike is empty"),
        (lambda: Put([90, np.nan]), "strike must be finite"),
        (lambda: implied_volatility(Call(90), 5), "value must be at least .* intrinsic"),
        (lambda: implied_volatility(Put(90), 90), "below the most that it can pay"),
        (lambda: implied_volatility(Call([90, 100]), 20), "2 strikes"),
        (lambda: price(Call(100), NIG(5, 4.5, 1), method="fourier"), "finite forward"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
