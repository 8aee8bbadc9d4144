"""A portfolio's modified value at risk, which allows for skewness and kurtosis, and each asset's contribution to it."""

import numpy as np
from scipy import stats

import blocktensor as bt

rng = np.random.default_rng(0)
days, assets = 2500, 8
crashes = -0.02 * rng.exponential(size=(days, 1)) * (rng.random((days, 1)) < 0.05)
returns = 0.001 + crashes * rng.uniform(0.5, 1.5, assets) + 0.006 * rng.standard_t(8, (days, assets))
holdings = rng.dirichlet(np.full(assets, 5))
z = stats.norm.ppf(0.01)


def value_at_risk(mean: float, deviation: float, skewness: float, excess_kurtosis: float) -> float:
    """The loss that is exceeded on one day in a hundred, by the Cornish-Fisher expansion."""
    quantile = z + (z**2 - 1) * skewness / 6 + (z**3 - 3 * z) * excess_kurtosis / 24
    quantile -= (2 * z**3 - 5 * z) * skewness**2 / 36
    return -(mean + deviation * quantile)


# The portfolio's k-th cumulant is K w^k, and K w^(k-1) is its gradient over k.
partial = [bt.ttsv(bt.cumulant(returns, order), holdings, keep=1).to_dense() for order in (1, 2, 3, 4)]
mean, variance, third, fourth = (own @ holdings for own in partial)
deviation = np.sqrt(variance)
risk = value_at_risk(mean, deviation, third / deviation**3, fourth / variance**2)

# risk = -(mean + z s + a third / s^2 + b fourth / s^3 - c third^2 / s^5), for the deviation s
a, b, c = (z**2 - 1) / 6, (z**3 - 3 * z) / 24, (2 * z**3 - 5 * z) / 36
by_deviation = z - 2 * a * third / deviation**3 - 3 * b * fourth / deviation**4 + 5 * c * third**2 / deviation**6
by_third = a / variance - 2 * c * third / deviation**5
by_fourth = b / deviation**3
gradient = -(
    partial[0] + by_deviation * partial[1] / deviation + 3 * by_third * partial[2] + 4 * by_fourth * partial[3]
)
contributions = holdings * gradient  # they sum to the risk, since that doubles with the holdings

print(f"value at risk at 99%: {risk:.2%}; for Gaussian returns it would be {value_at_risk(mean, deviation, 0, 0):.2%}")
for asset, (holding, contribution) in enumerate(zip(holdings, contributions, strict=True)):
    print(f"asset {asset}: {holding:.0%} of the holdings, {contribution / risk:.0%} of the risk")


def from_gains(weights: np.ndarray) -> float:
    gains = returns @ weights
    return value_at_risk(gains.mean(), gains.std(), stats.skew(gains), stats.kurtosis(gains))


step = 1e-6
differences = [(from_gains(holdings + own) - from_gains(holdings - own)) / (2 * step) for own in step * np.eye(assets)]
if not (np.isclose(risk, from_gains(holdings)) and np.allclose(contributions, holdings * differences)):
    raise SystemExit("the result differs from that of the portfolio's own gains")
