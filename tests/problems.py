"""Users' own problems and metamodels, importable by worker processes."""

import os
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr  # scipy.stats would add a second to the start of each worker
from threadpoolctl import threadpool_info

from nested_risk._core.parallel import thread_count


def black_scholes_put(spot, strike, rate, volatility, years):
    spread = volatility * np.sqrt(years)
    d1 = (np.log(spot / strike) + rate * years) / spread + spread / 2
    return strike * np.exp(-rate * years) * ndtr(spread - d1) - spot * ndtr(-d1)


class OnePeriodPut:
    """Society of Actuaries, Nested Stochastic Modeling for Insurance Companies (2016), 5.8."""

    def __init__(self, strike=110):
        self.strike = strike

    def scenarios(self, n, seed):
        return 100 * np.exp(0.09 - 0.02 + 0.2 * np.random.default_rng(seed).standard_normal(n))

    def features(self, scenarios):
        return np.log(scenarios)[:, None]

    def true_losses(self, scenarios):
        return np.exp(-0.05) * black_scholes_put(scenarios, self.strike, 0.05, 0.3, 4)

    def losses(self, scenarios, n_inner, seed):
        shocks = np.random.default_rng(seed).standard_normal((len(scenarios), n_inner))
        final = scenarios[:, None] * np.exp((0.05 - 0.045) * 4 + 0.6 * shocks)
        return np.exp(-0.25) * np.maximum(self.strike - final, 0).mean(axis=1)


class Noisy:
    """The true loss is `shape(scenario)`. Every call is logged."""

    def __init__(self, noise=1.0, shape=np.positive):
        self.noise, self.shape, self._calls = noise, shape, []

    def features(self, scenarios):
        return scenarios[:, None]

    def losses(self, scenarios, n_inner, seed):
        self._calls.append((len(scenarios), n_inner, seed))
        noise = np.random.default_rng(seed).standard_normal(len(scenarios))
        return self.shape(scenarios) + self.noise * noise / np.sqrt(n_inner)


class Fixed:
    """A metamodel that predicts `function(first feature)`, whatever it is shown."""

    def __init__(self, function):
        self.function = function

    def fit(self, X, y):
        pass

    def predict(self, X):
        return self.function(X[:, 0])


class Slow(Noisy):
    """Takes a while over each chunk, and leaves a file in `log` for every call that it begins."""

    def __init__(self, log, seconds=0.0):
        super().__init__()
        self._log, self._seconds = Path(log), seconds

    def losses(self, scenarios, n_inner, seed):
        (self._log / f"{os.getpid()}-{seed}").touch()
        time.sleep(self._seconds)
        return super().losses(scenarios, n_inner, seed)


class ThreadCounter:
    """Its loss is the most threads that the package or BLAS would use where it runs."""

    def losses(self, scenarios, n_inner, seed):
        pools = [pool["num_threads"] for pool in threadpool_info()]
        return np.full(len(scenarios), max(thread_count(), *pools))


class Hidden(Noisy):
    """Scales its losses by a factor that no description shows."""

    def __init__(self, factor):
        super().__init__()
        self._factor = factor

    def losses(self, scenarios, n_inner, seed):
        return self._factor * super().losses(scenarios, n_inner, seed)


class NeedsFile(Noisy):
    """Fails until the file at `path` exists."""

    def __init__(self, path):
        super().__init__()
        self.path = Path(path)

    def losses(self, scenarios, n_inner, seed):
        self.path.stat()
        return scenarios
