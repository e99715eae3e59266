"""Products whose delta is not the derivative along their fund, and a plain way to find it."""

from dataclasses import dataclass

import numpy as np

from nested_risk.simulation import Rider

RATE, VOLATILITY = 0.002, 0.0457627  # Those of BlackScholes()


def moved_index(rider, n=40_000, move=0.01, seed=1):
    """The delta today and its standard error, from the step on arrays with the index moved."""
    shocks = np.random.default_rng(seed).standard_normal((rider.periods, n // 2))
    growth = np.exp(RATE - VOLATILITY**2 / 2 + VOLATILITY * np.hstack([shocks, -shocks]))
    change = (path_values(rider, growth, move) - path_values(rider, growth, -move)) / (2 * move)
    pairs = change.reshape(2, -1).mean(axis=0)
    return pairs.mean(), pairs.std() / np.sqrt(len(pairs))


def path_values(rider, growth, move=0.0):
    """The discounted cash along each column of `growth`, whose first row is moved."""
    state = {key: np.full(growth.shape[1], first) for key, first in rider.start().items()}
    schedule, total = rider.schedule(), 0.0
    for t, factor in enumerate(growth):
        now = {key: values[t] for key, values in schedule.items()}
        now |= {"growth": factor * (1 + move * (t == 0)), "rate": RATE}
        with np.errstate(over="ignore"):
            state, cash = rider.step(state, now)
        total = total + np.exp(-RATE * (t + 1)) * cash
    return total


@dataclass(frozen=True)
class Product(Rider):
    periods: int = 36

    def start(self):
        return {"fund": 100.0}

    def schedule(self):
        month = np.arange(1, self.periods + 1)
        return {"month": month, "year_end": month % 12 == 0, "end": month == self.periods}


class TargetVolatility(Product):
    """The share in the index falls when recent returns have been large."""

    def start(self):
        return {"fund": 100.0, "recent": 0.03}

    def step(self, state, now):
        exposure = np.minimum(0.11 / np.sqrt(state["recent"]), 1)
        fund = state["fund"] * (1 + RATE + exposure * (now["growth"] - 1 - RATE))
        recent = 0.85 * state["recent"] + 1.8 * np.log(now["growth"]) ** 2
        return {"fund": fund, "recent": recent}, now["end"] * np.maximum(100 - fund, 0)


class PortfolioInsurance(Product):
    def step(self, state, now):
        floor = 88 * np.exp(RATE * (now["month"] - self.periods))
        in_index = np.clip(3.5 * (state["fund"] - floor), 0, state["fund"])
        fund = in_index * now["growth"] + (state["fund"] - in_index) * np.exp(RATE)
        return {"fund": fund}, now["end"] * np.maximum(100 - fund, 0)


class SideAccount(Product):
    def start(self):
        return {"fund": 55.0, "side": 45.0}

    def step(self, state, now):
        after = {key: 0.999 * now["growth"] * money for key, money in state.items()}
        return after, now["end"] * np.maximum(100 - after["fund"] - after["side"], 0)


class Buffer(Product):
    def start(self):
        return {"fund": 100.0, "since": 1.0}

    def gain(self, rise):
        return np.minimum(rise, 0.12)

    def step(self, state, now):
        rise = state["since"] * now["growth"] - 1
        credit = np.where(rise < 0, np.minimum(rise + 0.15, 0), self.gain(rise))
        fund = np.where(now["year_end"], state["fund"] * (1 + credit), state["fund"])
        since = np.where(now["year_end"], 1, 1 + rise)
        return {"fund": fund, "since": since}, now["end"] * (fund - 100)


class Trigger(Buffer):
    def gain(self, rise):
        return 0.07


class MonthlyPremiums(Product):
    def start(self):
        return {"fund": 0.0, "premiums": 0.0}

    def step(self, state, now):
        after = {"fund": (state["fund"] + 3) * now["growth"], "premiums": state["premiums"] + 3}
        return after, now["end"] * np.maximum(after["premiums"] - after["fund"], 0)


class LapseInBands(Product):
    def start(self):
        return {"fund": 100.0, "in_force": 1.0}

    def step(self, state, now):
        band = np.digitize(100 / state["fund"], [0.9, 1.0, 1.1, 1.25])
        in_force = state["in_force"] * (1 - np.choose(band, [0.05, 0.03, 0.02, 0.01, 0.002]))
        fund = state["fund"] * now["growth"]
        return {"fund": fund, "in_force": in_force}, now["end"] * in_force * np.maximum(
            100 - fund, 0
        )


class LeapingBase(Product):
    def start(self):
        return {"fund": 100.0, "base": 100.0}

    def step(self, state, now):
        fund = state["fund"] * now["growth"]
        base = state["base"] * np.where(fund > 1.2 * state["base"], 1.5, 1)
        return {"fund": fund, "base": base}, now["end"] * np.maximum(base - fund, 0)


class LogisticLapse(Product):
    """The exponential overflows in single precision when the fund is low."""

    def start(self):
        return {"fund": 100.0, "in_force": 1.0}

    def step(self, state, now):
        lapse = 0.03 / (1 + np.exp(200 * (100 / state["fund"] - 1.05)))
        in_force = state["in_force"] * (1 - lapse)
        fund = state["fund"] * now["growth"]
        return {"fund": fund, "in_force": in_force}, now["end"] * in_force * np.maximum(
            100 - fund, 0
        )


SMOOTH = [TargetVolatility, PortfolioInsurance, SideAccount, Buffer, MonthlyPremiums, LogisticLapse]
JUMPING = [Trigger, LapseInBands, LeapingBase]
