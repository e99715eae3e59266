"""Users' own riders, importable by worker processes, and a plain way to value them."""

from dataclasses import dataclass

import numpy as np

from nested_risk.simulation import (
    BlackScholes,
    Book,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    MortalityTable,
    Rider,
    synthetic_policies,
)


@dataclass(frozen=True)
class Put(Rider):
    periods: int = 8
    strike: float = 100.0
    weights: dict | None = None

    def start(self):
        return {"fund": 100.0}

    def schedule(self):
        return {"last": np.arange(self.periods) == self.periods - 1}

    def step(self, state, now):
        fund = state["fund"] * now["growth"]
        return {"fund": fund}, now["last"] * np.maximum(self.strike - fund, 0)


@dataclass(frozen=True)
class Ratchet(Rider):
    periods: int = 8
    fee: float = 0.002
    every: int = 3

    def start(self):
        return {"fund": 1000.0, "base": 1000.0}

    def schedule(self):
        month = np.arange(1, self.periods + 1)
        return {"anniversary": month % self.every == 0, "matures": month == self.periods}

    def step(self, state, now):
        fund = state["fund"] * now["growth"] * (1 - self.fee)
        base = np.where(now["anniversary"], np.maximum(state["base"], fund), state["base"])
        cash = now["matures"] * np.maximum(base - fund, 0) - self.fee * fund
        return {"fund": fund, "base": base}, cash


@dataclass(frozen=True)
class Everything(Rider):
    """Every operation that a step may use, and a state key that shares a name with the market's."""

    periods: int = 8

    def start(self):
        return {"fund": 1.0, "base": 0.9, "alive": 1, "growth": 0, "crashed": False}

    def schedule(self):
        return {"age": 60 + np.arange(self.periods) / 12, "flat": 0.01}

    def step(self, state, now):
        fund, base, crashed = state["fund"], state["base"], state["crashed"] | (now["growth"] < 0.9)
        fund *= now["growth"] * np.exp(-now["flat"] * np.sqrt(fund))
        lapse = np.interp(np.log(fund / base), [-0.2, 0, 0.3], [0.01, 0.03, 0.1])
        alive = state["alive"] * (1 - lapse) * np.cos(now["age"] / 300)
        base = np.clip(fund, base * np.exp(now["rate"]), 1.5)
        gap = np.where((fund < base) & ~crashed, base - fund, 0) ** 1.5 + 0.1 * abs(fund - 1) ** 2
        after = {"fund": fund, "base": base, "alive": alive, "crashed": crashed}
        return after | {"growth": state["growth"] + gap}, alive * gap + 0.01 * state["growth"]


class Annuity(Put):
    """Nothing in it depends on the market."""

    def step(self, state, now):
        return state, 5


OWN_RIDERS = {
    "put": Put(weights={"US": 0.6}),
    "ratchet": Ratchet(),
    "everything": Everything(),
    "annuity": Annuity(),
}


def plain_flows(rider, growth, rate, state=None, first=0):
    """The rider's step on arrays, from date `first`: its states and cash. `growth` is by period."""
    share = sum((getattr(rider, "weights", None) or {"": 1}).values())
    state = {k: np.full(growth.shape[1], x) for k, x in (state or rider.start()).items()}
    schedule = {k: np.broadcast_to(x, rider.periods) for k, x in rider.schedule().items()}
    states, flows = [], []
    for t, factor in enumerate(growth, first):
        states.append({k: x.copy() for k, x in state.items()})
        market = {"growth": share * factor + (1 - share) * np.exp(rate), "rate": rate}
        state, cash = rider.step(state, {k: x[t] for k, x in schedule.items()} | market)
        flows.append(cash + 0 * factor)
    return states, np.array(flows)


ECONOMY = Economy(
    {"US": Heston(0.04, 1.5, 0.04, 0.5, -0.7), "SMALL": BlackScholes()}, HullWhite(0.03, 0.1, 0.01)
)


def small_book():
    """Every kind of policy over a year, on two indices, hedged in delta and rho."""
    policies = synthetic_policies(300, seed=1, indices=["US", "SMALL"])
    policies["months_left"] = policies["months_left"] // 30 + 1
    book = Book(policies, MortalityTable.makeham(), DynamicLapse.annual([0.02, 0.06]))
    return HedgedAnnuity(book, ECONOMY, "cpu", hedge=Hedge(rho=True))
