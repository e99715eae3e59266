"""Values of maturity guarantees in closed or Fourier form, written apart from the package."""

import numpy as np
from scipy.special import ndtr


def loading(a, years):
    return -np.expm1(-a * years) / a


def forward_variance(sigma, a, eta, rho, years):
    """Of the log forward price of a lognormal index, with Hull-White rates."""
    b = loading(a, years)
    squares = (years - 2 * b + loading(2 * a, years)) / a**2
    return sigma**2 * years + 2 * rho * sigma * eta * (years - b) / a + eta**2 * squares


def black_put(fund, owed, variance):
    """The parts of a put in the fund and in the discounted strike; they sum to its value."""
    d1 = np.log(fund / owed) / np.sqrt(variance) + np.sqrt(variance) / 2
    return -fund * ndtr(-d1), owed * ndtr(np.sqrt(variance) - d1)


def heston_put_slope(model, moneyness, variance, years):
    """The slope of a put in its fund, where the fund over the discounted strike is `moneyness`."""
    kappa, xi, rho = model.reversion, model.vol_of_variance, model.correlation
    nodes, weights = np.polynomial.legendre.leggauss(96)
    reach = 14 / np.sqrt(model.long_variance * years)
    u, weights = reach * (nodes + 1) / 2, reach * weights / 2
    beta = kappa - rho * xi * (1 + 1j * u)
    d = np.sqrt(beta**2 + xi**2 * (u**2 - 1j * u))
    g, decay = (beta - d) / (beta + d), np.exp(-d * years)
    c = kappa * model.long_variance * ((beta - d) * years - 2 * np.log((1 - g * decay) / (1 - g)))
    exponent = (c + variance[:, None] * (beta - d) * (1 - decay) / (1 - g * decay)) / xi**2
    terms = np.exp(exponent + 1j * u * np.log(moneyness)[:, None]).imag / u
    return terms @ weights / np.pi - 0.5


def maturity_book_deltas(policies, prices, volatility, rate):
    """Black-Scholes deltas of maturity guarantees with fees, and no deaths or lapses."""
    deltas = np.zeros((len(prices), prices.shape[1] - 1))
    for policy in policies.itertuples():
        t = np.arange(policy.months_left)
        left, kept = policy.months_left - t, np.exp(-policy.fee / 12)
        fund = policy.account * kept**t * prices[:, t] / prices[:, :1]
        owed = policy.base * np.exp(-rate * left)
        put = black_put(fund * kept**left, owed, volatility**2 * left)[0]
        fees = policy.fee_income / policy.fee * fund * (1 - kept**left)
        deltas[:, t] += (put - fees) / prices[:, t]
    return deltas
