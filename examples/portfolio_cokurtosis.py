"""Reduce the fourth cumulant of many assets to a few factors. Writes cokurtosis.png to the current folder."""

import numpy as np
from matplotlib.figure import Figure

import blocktensor as bt

# Returns are driven by three heavy-tailed factors, with Gaussian noise on top.
rng = np.random.default_rng(0)
days, assets, factors = 20_000, 30, 3
loadings = rng.normal(0.3, 1, (factors, assets)) * [[1.0], [0.9], [0.8]]
returns = 0.01 * (rng.laplace(size=(days, factors)) @ loadings + 2 * rng.standard_normal((days, assets)))

# The cumulant is the cokurtosis less its Gaussian part, so the noise drops out of it.
excess = bt.cumulant(returns, order=4)
print(excess)
ranks, errors = range(1, 6), []
for rank in ranks:
    core, U = bt.tucker(excess, rank, tol=1e-4)
    errors.append((bt.sttsm(core, U) - excess).norm() / excess.norm())
    print(f"{rank} factors leave {errors[-1]:.1%} of the tensor unexplained")

# A portfolio's excess kurtosis needs only its exposures to the factors.
core, U = bt.tucker(excess, factors)
weights = rng.dirichlet(np.full(assets, 0.2), size=60)
gains = (returns - returns.mean(axis=0)) @ weights.T
direct = (gains**4).mean(axis=0) / gains.var(axis=0) ** 2 - 3
reduced = np.array([bt.ttsv(core, U.T @ w) for w in weights]) / gains.var(axis=0) ** 2
worst = np.abs(reduced - direct).max()
print(f"excess kurtosis of {len(weights)} portfolios from {factors} factors: within {worst:.2f} of their own returns'")
if not worst < 0.3:
    raise SystemExit("the factors do not explain the portfolios")

figure = Figure(figsize=(9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
left.bar(ranks, errors)
left.set(xlabel="factors", ylabel="relative error", title=f"Tucker fit of the 4th cumulant of {assets} assets")
right.axline((0, 0), slope=1, color="grey", linewidth=0.8)
right.plot(direct, reduced, "o", markersize=4)
right.set(
    xlabel="from the portfolio's returns", ylabel=f"from {factors} factors", title="Excess kurtosis of portfolios"
)
figure.savefig("cokurtosis.png", dpi=130)
print("wrote cokurtosis.png")
