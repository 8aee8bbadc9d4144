"""Find the portfolio of least kurtosis among 500 assets with SciPy. Their cokurtosis is never formed."""

import numpy as np
from scipy import optimize

import blocktensor as bt

# Ten years of daily returns, from a few heavy-tailed factors and heavy-tailed noise.
rng = np.random.default_rng(0)
days, assets, factors = 2500, 500, 5
loadings = rng.normal(0.5, 0.5, (factors, assets))
returns = 0.004 * (rng.standard_t(5, (days, factors)) @ loadings + 3 * rng.standard_t(5, (days, assets)))

covariance = bt.moment(returns, order=2).to_dense()
cokurtosis = bt.moment(returns, order=4, lazy=True)
print(cokurtosis)


def kurtosis_and_gradient(holdings: np.ndarray) -> tuple[float, np.ndarray]:
    """The kurtosis is M w^4 / (w' S w)^2, for the cokurtosis M and the covariance S."""
    third = bt.ttsv(cokurtosis, holdings, keep=1).to_dense()  # M w^3, computed from the returns
    first = covariance @ holdings
    fourth_moment, variance = third @ holdings, first @ holdings
    gradient = 4 * (third - fourth_moment / variance * first) / variance**2
    return fourth_moment / variance**2, gradient


# Kurtosis does not change with the size of a portfolio, so the holdings are scaled to sum to one afterwards.
equal = np.ones(assets)
no_short_sales = optimize.Bounds(0, np.inf)
result = optimize.minimize(
    kurtosis_and_gradient, equal, jac=True, method="L-BFGS-B", bounds=no_short_sales, options={"ftol": 1e-6}
)
holdings = result.x / result.x.sum()

print(f"equal holdings have a kurtosis of {kurtosis_and_gradient(equal)[0]:.3f}; a Gaussian has 3")
print(f"after {result.nfev} evaluations, {np.count_nonzero(holdings)} assets give a local minimum of {result.fun:.3f}")
print("that is on the days that were fitted; on other days it would be higher")
gains = (returns - returns.mean(axis=0)) @ holdings
if not (result.success and np.isclose(result.fun, np.mean(gains**4) / np.var(gains) ** 2)):
    raise SystemExit("the search failed, or its kurtosis is not that of the portfolio's returns")
