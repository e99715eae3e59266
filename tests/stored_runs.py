"""The problems and the calls behind the files in `stored/0.2.0`, which that release wrote.

Nothing here may change. The inputs are plain numbers and the scenarios are stored, so every
processor describes them alike.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from riders import Ratchet

from nested_risk.estimators import single_stage, standard, two_stage
from nested_risk.metamodels import DeltaNet
from nested_risk.simulation import (
    GMMB,
    GMWB,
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
    Scenarios,
)

FOLDER = Path(__file__).parent / "stored" / "0.2.0"


@dataclass(frozen=True)
class Lapsing(Rider):
    """A maturity guarantee that keeps its own share of policies in force."""

    def start(self):
        return {"fund": 100.0, "base": 100.0, "in_force": 1.0}

    def step(self, state, now):
        fund = state["fund"] * now["growth"] * 0.998
        in_force = state["in_force"] * (1 - now["exits"])
        claim = now["matures"] * np.maximum(state["base"] - fund, 0)
        after = {"fund": fund, "base": state["base"], "in_force": in_force}
        return after, in_force * (claim - 0.002 * fund)


def policies(**columns):
    rows = np.arange(12)
    amounts = {"account": 90.0 + 2 * rows, "base": 100.0, "months_left": 8}
    return pd.DataFrame(amounts | columns)


def built_in_book(lapse):
    rows = np.arange(12)
    table = policies(
        months_left=8 - rows % 3,
        age=60 + rows,
        maturity_benefit=rows % 2 == 0,
        withdrawal_rate=0.06 * (rows % 2),
        death_benefit=100.0 * (rows % 3 == 0),
        ratchet=rows % 4 == 0,
        fee=0.02,
        rider_fee=0.01,
    )
    return Book(table, MortalityTable(np.arange(1, 31) / 256, 55), lapse)


def with_rho(contract):
    economy = Economy({"US": Heston(0.04, 1.5, 0.04, 0.5, -0.7)}, HullWhite(0.03, 0.1, 0.01))
    return HedgedAnnuity(contract, economy, "cpu", hedge=Hedge(rho=True))


def plain(contract):
    return HedgedAnnuity(contract, BlackScholes(), "cpu")


PROBLEMS = {
    "gmwb": lambda: HedgedAnnuity(GMWB(8, withdrawal=0.12), device="cpu"),
    "gmwb-rho": lambda: with_rho(GMWB(8, withdrawal=0.12)),
    "gmmb-lapse": lambda: plain(GMMB(8, lapse=DynamicLapse(0.03))),
    "rider": lambda: HedgedAnnuity(Ratchet(), device="cpu"),
    "rider-rho": lambda: with_rho(Ratchet()),
    "book": lambda: plain(built_in_book(None)),
    "book-lapse": lambda: with_rho(built_in_book(DynamicLapse(0.03))),
    "book-rider": lambda: plain(Book(policies(), rider=Ratchet())),
    "book-in-force": lambda: with_rho(Book(policies(exits=np.arange(12) / 256), rider=Lapsing())),
}


def network():
    return DeltaNet((6,), epochs=4)


def full(problem, scenarios, folder):
    return standard(problem, scenarios, 32, 0.75, seed=2, checkpoint=folder)


def ranked(problem, scenarios, folder):
    return two_stage(problem, scenarios, network(), 16, 32, 0.1, 0.75, seed=2, checkpoint=folder)


def audited(problem, scenarios, folder):
    return single_stage(
        problem, scenarios, network(), 16, 0.75, seed=2, audit=20, n_audit=32, checkpoint=folder
    )


CHECKPOINTS = {
    "gmwb": ranked,
    "gmwb-rho": full,
    "rider": audited,
    "book": audited,
    "gmmb-lapse": ranked,
    "book-lapse": audited,
}


def stored_scenarios(name):
    """The 80 scenarios of the market of the problem `name`."""
    market = type(PROBLEMS[name]().market).__name__
    with np.load(FOLDER / "scenarios" / f"{market}.npz") as file:
        arrays = dict(file)

    def tables(kind, key=str):
        found = [entry for entry in arrays if entry.startswith(f"{kind}:")]
        return {key(entry.partition(":")[2]): arrays[entry].astype(float) for entry in found}

    return Scenarios(
        tables("indices"),
        arrays.get("regimes"),
        yields=tables("yields", float),
        variances=tables("variances"),
    )


def run(name, folder):
    """The call that wrote the checkpoint `name`."""
    return CHECKPOINTS[name](PROBLEMS[name](), stored_scenarios(name), folder)
