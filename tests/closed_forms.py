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


def credit_option(policy, level, discount, variance, years):
    """The value of one term's credit on an account of 1, and `level` times its slope in `level`.

    It integrates the credit, a straight line on each of a few intervals, against a lognormal law.
    """
    buffer, floor, cap = policy.buffer, abs(policy.floor), policy.cap
    if np.isfinite(floor):
        pieces = [(0, 1 - floor, -floor, 0), (1 - floor, 1, -1, 1)]
    else:
        pieces = [(0, 1 - buffer, buffer - 1, 1)]
    if policy.step_rate:
        pieces += [(1, np.inf, policy.step_rate, 0)]
    else:
        top = 1 + cap / policy.participation
        pieces += [(1, top, -policy.participation, policy.participation)]
        pieces += [(top, np.inf, cap, 0)] if np.isfinite(cap) else []
    forward = level * np.exp(-policy.dividend_yield * years) / discount
    deviation = np.sqrt(variance)
    value = slope = 0
    for low, high, constant, gradient in pieces:
        for edge, sign in [(max(low, 1e-300), 1), (min(max(high, 1e-300), 1e300), -1)]:
            d = (np.log(forward) - np.log(edge)) / deviation - deviation / 2
            above = gradient * forward * ndtr(d + deviation)
            density = np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi) / deviation
            value = value + sign * (constant * ndtr(d) + above)
            slope = slope + sign * (above + (constant + gradient * edge) * density)
    return discount * value, discount * slope


def _renewals(policy, months, staying, variance, rate):
    """The value of all that an account of 1 pays, at the start of a term, with `months` left."""
    if months == 0:
        return 1.0
    constant, multiple = _term_value(policy, policy.term_months, months, staying, variance, rate)
    term = policy.term_months
    option = credit_option(policy, 1.0, np.exp(-rate * term), variance * term, term / 12)[0]
    return constant + multiple * option


def _term_value(policy, to_credit, months, staying, variance, rate):
    """An account of 1 pays a value of `constant` plus `multiple` times this term's options."""
    term = policy.term_months
    budget = credit_option(policy, 1.0, np.exp(-rate * term), variance * term, term / 12)[0]
    month = np.arange(1, min(to_credit, months) + 1)
    leaving = staying ** (month - 1) * (1 - staying)
    leaving[-1] = staying ** (month[-1] - 1)
    if months > to_credit:
        later = _renewals(policy, months - to_credit, staying, variance, rate)
        leaving[-1] *= 1 - staying + staying * later
    fixed_income = 1 - budget * (to_credit - month) / term
    return leaving @ (np.exp(-rate * month) * fixed_income), leaving.sum()


def index_linked_book(policies, prices, volatility, rate, staying=1.0):
    """Black-Scholes values and deltas, in units of the index, of `Book.policies` along `prices`.

    `volatility` and `rate` are a month's, and the interim values use the same volatility.
    `staying` is the share of policies that neither die nor lapse in a month.
    """
    values = np.zeros((len(prices), prices.shape[1] - 1))
    deltas = np.zeros_like(values)
    variance = volatility**2
    for policy in policies.itertuples():
        account = np.full(len(prices), policy.count * policy.account, float)
        level = np.full(len(prices), policy.index_level, float)
        for t in range(min(policy.months_left, values.shape[1])):
            left = policy.term_months - (policy.months_in_force + t) % policy.term_months
            months = policy.months_left - t
            constant, multiple = _term_value(policy, left, months, staying, variance, rate)
            discount = np.exp(-rate * left)
            option, slope = credit_option(policy, level, discount, variance * left, left / 12)
            values[:, t] += account * (constant + multiple * option - 1)
            deltas[:, t] += account * multiple * slope / prices[:, t]
            level = level * prices[:, t + 1] / prices[:, t] * np.exp(-policy.dividend_yield / 12)
            account = account * staying
            if left == 1:
                account = account * (1 + credit_option(policy, level, 1.0, 1e-30, 0)[0])
                level = np.ones(len(prices))
    return values, deltas


def index_linked_book_deltas(policies, prices, volatility, rate, staying=1.0):
    """The deltas of `index_linked_book`, by scenario and date."""
    return index_linked_book(policies, prices, volatility, rate, staying)[1]
