"""The economy and the book that the pages on moving markets share."""

from nested_risk.simulation import (
    Book,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    MortalityTable,
    synthetic_policies,
)

HESTON = Heston(0.04, 1.5, 0.04, 0.5, -0.7)
RATES = HullWhite({1: 0.03, 10: 0.04, 30: 0.04}, reversion=0.1, volatility=0.01)
ECONOMY = Economy({"US": HESTON}, RATES, correlation=[[1, 0.2], [0.2, 1]])


def hedged(contract) -> HedgedAnnuity:
    """`contract` in that economy, hedged in delta and rho."""
    return HedgedAnnuity(contract, ECONOMY, "cpu", hedge=Hedge(rho=True))


def mixed_book(size: int, months: int = 360) -> Book:
    """A synthetic book of every kind of guarantee, with terms of at most `months`."""
    policies = synthetic_policies(size, seed=1)
    policies["months_left"] = policies["months_left"].clip(upper=months)
    return Book(policies, MortalityTable.makeham(), DynamicLapse.annual([0.02] * 7 + [0.15, 0.06]))
