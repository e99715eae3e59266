"""The ten compound Poisson components that the pages on shortfall risk share."""

import numpy as np

from nested_risk._core.checks import Array


def ten_components() -> tuple[Array, Array, Array]:
    """Intensities, jump rates and the counts' correlations, drawn by the paper's recipe."""
    rng = np.random.default_rng(1)
    intensities, rates = rng.uniform(1, 3, 10), rng.uniform(0.2, 1.2, 10)
    correlation = np.corrcoef(rng.normal(size=(10, 30)) + 0.6 * rng.normal(size=30))
    return intensities, rates, correlation
