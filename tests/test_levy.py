import tracemalloc

import numpy as np
import pytest
from levy_prices import PRICES
from scipy import integrate, stats

from nested_risk import AccuracyWarning, limit_threads
from nested_risk.levy import (
    CGMY,
    NIG,
    Asian,
    Brownian,
    Call,
    CustomProcess,
    InverseCDF,
    KnockOut,
    Kou,
    LogisticMixture,
    LookbackCall,
    LookbackPut,
    Merton,
    NormalMixture,
    PathPayoff,
    Put,
    TemperedStable,
    VarianceGamma,
    price,
)
from nested_risk.levy.montecarlo import stratified_mean, stratum_sizes
from nested_risk.simulation import GMMB, GMWB, BlackScholes, DynamicLapse, HedgedAnnuity, LevyMarket

TIMES = [1 / 365, 1 / 12, 1, 30]


@pytest.mark.filterwarnings("ignore:The mixture reached")
@pytest.mark.parametrize("method", ["inverse", pytest.param("mixture", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("process", "payoff", "terms", "value", "tolerance"), PRICES)
def test_published_prices(process, payoff, terms, value, tolerance, method):
    if isinstance(payoff, Call | Put):
        assert price(payoff, process, *terms, method="fourier").value == pytest.approx(
            value, abs=tolerance
        )
    estimate = price(payoff, process, *terms, method=method, n_paths=200_000, seed=1)
    assert estimate.value == pytest.approx(value, abs=4 * estimate.stderr + 0.001 * value)


def random_process(seed):
    u = np.random.default_rng(seed).uniform
    return [
        Brownian(u(0.02, 0.8)),
        Merton(u(0.03, 0.4), u(0, 5), u(-0.4, 0.1), u(0.01, 0.3)),
        Kou(u(0.03, 0.4), u(0, 5), u(0, 1), u(1.5, 40), u(0.5, 30)),
        CGMY(u(0.02, 3), u(0.1, 20), u(1.5, 30), u(0, 1.8)),
        TemperedStable(u(0.02, 2), u(2, 20), u(0, 1.7), u(0.02, 2), u(1, 20), u(0, 1.7)),
        VarianceGamma(u(0.05, 0.4), u(0.02, 1), u(-0.4, 0.1)),
        NIG(u(7, 40), u(-6, 4), u(0.05, 1.5)),
    ][seed % 7]


# Each kind of process and each time is in the quick set; every pair of them is in the slow one.
@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=[] if s % 4 == 0 else pytest.mark.slow) for s in range(28)],
)
def test_parity_monotonicity_and_the_martingale(seed):
    process, t = random_process(seed).risk_neutral(0.04, 0.01), TIMES[seed // 7]
    assert np.exp(-t * process.exponent(-1j)) == pytest.approx(np.exp(0.03 * t))
    mean, variance = process.cumulants(t)[:2]
    x = mean + np.sqrt(variance) * np.sinh(np.linspace(-6, 6, 400))
    values = process.cdf(x, t)
    assert np.diff(values).min() > -1e-12 and values[0] < 1e-4 and values[-1] > 1 - 1e-4
    for strike in (60, 100, 170):
        call, put = (
            price(kind(strike), process, 100, t, 0.04, 0.01, "fourier").value
            for kind in (Call, Put)
        )
        assert call - put == pytest.approx(
            100 * np.exp(-0.01 * t) - strike * np.exp(-0.04 * t), abs=1e-8
        )
    sampler = InverseCDF.fit(process, t)
    assert np.abs(sampler.cdf(x) - values).max() < 2e-7
    quantiles = sampler.ppf((np.arange(10**6) + 0.5) / 10**6)
    assert np.exp(-0.04 * t) * Put(170)(100 * np.exp(quantiles)).mean() == pytest.approx(
        put, abs=1e-3
    )
    assert LogisticMixture.fit(process, t, martingale=True).mean_growth() == pytest.approx(
        np.exp(0.03 * t), rel=1e-12
    )


def mixed_normal_tail(x, clock, theta, sigma):
    """P(theta G + sigma sqrt(G) Z > x) for a random clock G, by quadrature over log G."""

    def integrand(s):
        return np.exp(
            clock.logpdf(np.exp(s))
            + s
            + stats.norm.logsf((x - theta * np.exp(s)) / (sigma * np.exp(s / 2)))
        )

    nodes = np.linspace(-70, 8, 40_001)
    return integrate.simpson(integrand(nodes), x=nodes) + clock.cdf(np.exp(-70)) * (x < 0)


@pytest.mark.parametrize("t", TIMES)
def test_cdf_against_mixtures_of_normals(t):
    gamma = np.sqrt(15**2 - 5**2)
    for process, clock, theta, sigma in [
        (VarianceGamma(0.12, 0.2, -0.14), stats.gamma(t / 0.2, scale=0.2), -0.14, 0.12),
        (NIG(15, -5, 0.5), stats.invgauss(1 / (0.5 * t * gamma), scale=(0.5 * t) ** 2), -5, 1),
    ]:
        mean, variance = process.cumulants(t)[:2]
        for x in [
            1e-9,
            -1e-5,
            *(mean + np.sqrt(variance + 0.003) * np.array([-9, -4, -1, 0.3, 2, 8])),
        ]:
            assert process.sf(x, t) == pytest.approx(
                mixed_normal_tail(x, clock, theta, sigma), rel=1e-8
            )
            assert process.cdf(x, t) == pytest.approx(
                mixed_normal_tail(-x, clock, -theta, sigma), rel=1e-8
            )


@pytest.mark.parametrize("t", TIMES)
def test_cdf_against_mertons_series(t):
    jumps, x = np.arange(400)[:, None], np.linspace(-1, 1, 201) * (2 + t)
    terms = stats.norm.cdf(x, 0.03 * t - 0.3 * jumps, np.sqrt(0.05**2 * t + 0.02**2 * jumps))
    expected = (stats.poisson.pmf(jumps, 2 * t) * terms).sum(axis=0)
    assert Merton(0.05, 2, -0.3, 0.02, drift=0.03).cdf(x, t) == pytest.approx(expected, abs=1e-10)


def test_a_users_process_may_hide_a_drift_in_its_exponent():
    known = VarianceGamma(0.12, 0.2, -0.14, drift=0.3)
    own = CustomProcess(known.exponent, known.strip)
    x = np.linspace(-0.2, 0.2, 41)
    assert own.cdf(x, 1 / 365) == pytest.approx(known.cdf(x, 1 / 365), abs=1e-8)
    expected = price(Call(100), known, method="fourier").value
    assert price(Call(100), own, method="fourier").value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("fit", [InverseCDF.fit, LogisticMixture.fit, NormalMixture.fit])
@pytest.mark.slow
def test_kou_samples_against_simulated_jumps(fit):
    rng, n = np.random.default_rng(1), 300_000
    ups, downs = rng.poisson(3 * 0.5 * 0.2, n), rng.poisson(3 * 0.5 * 0.8, n)
    direct = (
        rng.normal(0, 0.15 * np.sqrt(0.5), n) + rng.gamma(ups, 1 / 25) - rng.gamma(downs, 1 / 10)
    )
    draws = fit(Kou(0.15, 3, 0.2, 25, 10), 0.5).sample(n, seed=2)
    assert stats.ks_2samp(draws, direct).pvalue > 0.001
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(n)


@pytest.mark.parametrize(
    "law",
    [stats.t(3), stats.norm(1e6, 1e3), stats.norm(0, 1e-6), stats.gamma(3), stats.uniform()],
    ids=lambda law: law.dist.name,
)
@pytest.mark.parametrize(
    "kind", [LogisticMixture, pytest.param(NormalMixture, marks=pytest.mark.slow)]
)
def test_mixture_meets_a_tolerance_and_reports_its_error(law, kind):
    mixture = kind.fit(law.cdf, neurons=2, tolerance=1e-3)
    x = law.ppf(np.linspace(1e-9, 1 - 1e-9, 200_001))
    assert mixture.error <= 1e-3
    assert np.abs(mixture.cdf(x) - law.cdf(x)).max() == pytest.approx(mixture.error, rel=0.1)


def test_prices_are_never_silently_wrong():
    wild = CGMY(1, 5, 5, 1.98)
    with pytest.warns(AccuracyWarning, match="reached an error of .* scales below"):
        assert price(Call(100), wild, n_paths=1000, seed=1, max_neurons=20).sampler_error > 1e-4
    with pytest.warns(AccuracyWarning, match="right tail is too heavy"):
        price(LookbackPut(4), wild, method="inverse", n_paths=1000, seed=1)


@pytest.mark.slow
def test_algorithm_1_uses_every_draw_and_covers():
    mixture, sizes = LogisticMixture.fit(stats.norm(0, 0.2)), []
    stratified_mean(lambda s: sizes.append(len(s)) or s, mixture, 1, 1003, seed=1)
    assert sum(sizes) == 1003 == stratum_sizes(mixture.weights, 1003).sum()
    means, errors = np.transpose(
        [stratified_mean(lambda s: s, mixture, 1, 2000, s) for s in range(400)]
    )
    assert 0.92 <= np.mean(np.abs(means - mixture.mean_growth()) < 1.96 * errors) <= 0.98


def test_path_payoffs_against_closed_forms():
    process, n = Brownian(0.3), 6
    estimate = price(
        PathPayoff(lambda paths: np.log(paths[:, 3] / 100) ** 2, n),
        process,
        n_paths=200_000,
        seed=1,
    )
    assert estimate.value == pytest.approx(
        np.exp(-0.05) * (0.09 / 2 + 0.0025**2), abs=4 * estimate.stderr
    )
    one_date = price(LookbackCall(1), process, n_paths=200_000, seed=1)
    assert one_date.value == pytest.approx(
        price(Call(100), process, method="fourier").value, abs=4 * one_date.stderr
    )


def test_asian_parity_route_agrees_with_the_direct_one():
    terms = {"process": Brownian(0.6), "method": "inverse", "n_paths": 400_000}
    by_put = price(Asian(Call(100), 4), **terms, seed=1)
    direct = price(Asian(lambda s: np.maximum(s - 100, 0), 4), **terms, seed=2)
    assert by_put.stderr < direct.stderr
    assert by_put.value == pytest.approx(
        direct.value, abs=4 * np.hypot(by_put.stderr, direct.stderr)
    )


@pytest.mark.parametrize("method", [pytest.param("mixture", marks=pytest.mark.slow), "inverse"])
def test_threads_and_memory(method):
    def run(n_paths):
        return price(Asian(Call(100), 50), NIG(15, -5, 0.5), method=method, n_paths=n_paths, seed=1)

    with limit_threads(3):
        shared = run(20_000)
    with limit_threads(1):
        peaks = []
        for n_paths in (400_000, 20_000):
            tracemalloc.start()
            alone = run(n_paths)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert alone == shared and peaks[0] < 1.2 * peaks[1]


def test_brownian_market_is_black_scholes():
    plain = BlackScholes()
    problem = HedgedAnnuity(
        GMWB(36, withdrawal=0.025), LevyMarket(Brownian(plain.volatility * 12**0.5, drift=0.045))
    )
    scenarios = problem.scenarios(3000, seed=1)
    assert (
        stats.kstest(
            np.log(scenarios.growth()).ravel(), stats.norm(plain.mean, plain.volatility).cdf
        ).pvalue
        > 0.001
    )
    noise = problem.losses(scenarios, 101, seed=2) - HedgedAnnuity(
        problem.contract, plain
    ).solve().losses(scenarios)
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(3000)


@pytest.mark.parametrize(
    "process",
    [VarianceGamma(0.12, 0.2, -0.14), NIG(6, -4, 0.16), CGMY(0.0244, 0.0765, 7.5515, 1.2945)],
    ids=str,
)
@pytest.mark.slow
def test_grid_under_jumps(process):
    market = LevyMarket(process)
    grid = HedgedAnnuity(GMMB(24, gross_fee=0, net_fee=0), market).solve()

    def put(spot, months):
        return price(Put(1000), process, spot, months / 12, 0.024, method="fourier").value

    assert grid.value == pytest.approx(put(1000, 24), abs=0.05)
    for t, spot in [(0, 1000), (12, 800), (21, 1050)]:
        assert grid.slope(t, spot / 1000) == pytest.approx(
            (put(spot + 0.1, 24 - t) - put(spot - 0.1, 24 - t)) / 0.2, abs=5e-4
        )
    problem = HedgedAnnuity(GMWB(24, withdrawal=0.03, lapse=DynamicLapse(0.02)), market)
    one = problem.scenarios(1, seed=1)
    deltas = problem.deltas(one[[0] * 100], 2000, seed=2)
    assert np.all(
        np.abs(deltas.mean(axis=0) - problem.solve().deltas(one)[0])
        < 4 * deltas.std(axis=0) / 10 + 5e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Brownian(-1), "sigma"),
        (lambda: Merton(0.1, -1, 0, 0.1), "intensity"),
        (lambda: Kou(0.1, 1, 1.5, 10, 10), "p_up"),
        (lambda: Kou(0.1, 1, 0.5, 1, 10), "up_rate .* finite forward"),
        (lambda: CGMY(1, 5, 1, 0.5), "M must .* finite forward"),
        (lambda: CGMY(1, 5, 5, 2), "Y must"),
        (lambda: NIG(5, 5, 1), "beta"),
        (lambda: VarianceGamma(0.1, 0, 0), "nu"),
        (lambda: price(Call(100), NIG(5, 4.5, 1)), "NIG.* finite forward"),
        (lambda: LevyMarket(VarianceGamma(1, 3, 0)), "finite forward"),
        (lambda: CustomProcess(lambda xi: -(xi**2), (-1, 1)), "Check its sign"),
        (lambda: CustomProcess(lambda xi: xi**2, (1, 2)), "strip"),
        (lambda: price(Call(100), Brownian(0.2), maturity=0), "maturity"),
        (lambda: price(Call(100), Brownian(0.2), spot=-1), "spot"),
        (lambda: price(Call(100), Brownian(0.2), method="cos"), "method"),
        (lambda: price(LookbackPut(3), Brownian(0.2), method="fourier"), "only a Call or a Put"),
        (
            lambda: price(lambda s: np.where(s < 70, np.nan, s), Brownian(0.2), seed=1),
            "payoff returned nan",
        ),
        (lambda: price(lambda s: 1.0, Brownian(0.2)), "payoff returned shape"),
        (lambda: Brownian(0.2).cdf(np.nan), "NaN"),
        (lambda: Brownian(0.2).cdf(0, t=0), "t must"),
        (lambda: InverseCDF.fit(stats.norm.pdf), "rise from 0 to 1"),
        (lambda: InverseCDF.fit(lambda x: 1.0 * (x > 3)), "single step"),
        (lambda: KnockOut(Put(100), lower=120, upper=80), "upper"),
        (lambda: Asian(Call(100), dates=0), "dates"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
