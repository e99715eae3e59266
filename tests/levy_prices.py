"""Published option prices: process, payoff, (spot, maturity, rate, dividend), price, tolerance."""

from nested_risk.levy import (
    CGMY,
    NIG,
    Asian,
    Brownian,
    Call,
    KnockOut,
    Kou,
    LookbackPut,
    Merton,
    Put,
    VarianceGamma,
)

PRICES = [
    # Fang-Oosterlee 2008, Table 8
    (CGMY(1, 5, 5, 0.5), Call(100), (100, 1, 0.1, 0), 19.812948843, 2e-09),
    # Fang-Oosterlee 2008, Table 9
    (CGMY(1, 5, 5, 1.5), Call(100), (100, 1, 0.1, 0), 49.790905469, 2e-09),
    # Fang-Oosterlee 2008, Table 10
    (CGMY(1, 5, 5, 1.98), Call(100), (100, 1, 0.1, 0), 99.99990551, 2e-09),
    # Fang-Oosterlee 2008, Table 7
    (VarianceGamma(0.12, 0.2, -0.14), Call(90), (100, 0.1, 0.1, 0), 10.993703187, 2e-09),
    (VarianceGamma(0.12, 0.2, -0.14), Call(90), (100, 1, 0.1, 0), 19.099354724, 2e-09),
    # lballabio/QuantLib
    (VarianceGamma(0.2, 0.05, -0.5), Call(6000), (6000, 1, 0.05, 0), 687.2032, 0.01),
    # jkirkby3/fypy
    (VarianceGamma(0.2, 0.85, 0.1), Call(100), (100, 1, 0.05, 0.01), 10.13935062748614, 1e-08),
    (NIG(15, -5, 0.5), Call(100), (100, 1, 0.05, 0.01), 9.63000693130414, 1e-09),
    (Kou(0.15, 3, 0.2, 25, 10), Call(100), (100, 1, 0.05, 0.01), 11.92430307601936, 1e-09),
    # Kou 2002 footnote 9
    (Kou(0.16, 1, 0.4, 10, 5), Call(98), (100, 0.5, 0.05, 0), 9.14732, 1e-05),
    # Surkov 2009 Table C.1
    (Merton(0.15, 0.1, -0.9, 0.45), Call(100), (100, 0.25, 0.05, 0), 4.391243, 5e-06),
    # Wang-Wan-Forsyth 2007 Table 2
    (CGMY(5.9311, 20.2648, 39.784, 0), Call(98), (90, 0.5, 0, 0), 0.61337338, 0.0001),
    # Poirot-Tankov Table 1
    (CGMY(0.5, 2, 3.5, 0.5), Put(80), (100, 0.25, 0.04, 0), 1.7444, 0.0001),
    # cantaro86/Financial-Models-Numerical-Methods
    (
        NIG(9.53393063396904, -2.75, 0.36514837167011077),
        Put(100),
        (100, 1, 0.1, 0),
        3.911707,
        1e-06,
    ),
    # Fusai-Meucci, Table 3
    (Brownian(0.17801), Asian(Call(100), 12), (100, 1, 0.0367, 0), 4.8821, 0.0003),
    # Fusai-Meucci, Table 4
    (NIG(6.1882, -3.8941, 0.1622), Asian(Call(100), 12), (100, 1, 0.0367, 0), 5.0606, 0.0003),
    # Fusai-Meucci, Table 5
    (
        CGMY(0.0244, 0.0765, 7.5515, 1.2945),
        Asian(Call(100), 12),
        (100, 1, 0.0367, 0),
        5.03492,
        0.0003,
    ),
    # Fusai-Meucci, Table 6
    (
        Kou(0.120381, 0.330966, 0.20761, 9.65997, 3.13868),
        Asian(Call(100), 50),
        (100, 1, 0.0367, 0),
        5.05809,
        0.0003,
    ),
    # Cerny-Kyriakou
    (CGMY(0.6509, 5.853, 18.27, 0.8), Asian(Call(100), 50), (100, 1, 0.04, 0), 7.3474, 0.0002),
    # Feng-Linetsky 2009
    (CGMY(4, 50, 60, 0.7), LookbackPut(252), (100, 1, 0.05, 0.02), 13.86, 0.0001),
    # Fusai-Abrahams-Sgarra Table 1
    (Brownian(0.3), KnockOut(Call(100), 25, lower=99), (100, 0.2, 0.1, 0), 2.81244, 2e-05),
    # fourier-option-pricer 0.23.0
    (
        CGMY(4, 50, 60, 0.7),
        KnockOut(Put(100), 12, lower=80),
        (100, 1, 0.05, 0.02),
        2.33938103,
        1e-05,
    ),
    (NIG(15, -5, 0.5), KnockOut(Call(100), 12, upper=120), (100, 1, 0.05, 0.02), 2.2778616, 1e-05),
    # Fourier quadrature
    (VarianceGamma(0.12, 0.2, -0.14), Call(100), (100, 1 / 360, 0.05, 0), 0.0832365347, 1e-07),
    (CGMY(1, 5, 5, 0), Call(100), (100, 1, 0.1, 0), 15.1252641323, 1e-07),
    (CGMY(1, 5, 5, 1), Call(100), (100, 1, 0.1, 0), 28.5981321359, 1e-07),
]
