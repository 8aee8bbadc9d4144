"""Separate signals from noisy mixtures of them by their fourth cumulant. Writes signals.png to the current folder."""

import numpy as np
from matplotlib.figure import Figure

import blocktensor as bt

rng = np.random.default_rng(0)
time, sensors = np.arange(100_000) / 100, 6
signals = {
    "tone": np.sin(7.1 * time),
    "square wave": np.sign(np.sin(2.3 * time)),
    "sawtooth": (0.77 * time) % 1,
    "clicks": rng.laplace(size=len(time)) * (rng.random(len(time)) < 0.7),
}
sources = np.array([(signal - signal.mean()) / signal.std() for signal in signals.values()]).T
mixing = rng.standard_normal((sensors, len(signals)))
recorded = sources @ mixing.T + 0.1 * rng.standard_normal((len(time), sensors))

# Cumulants of independent signals add, and Gaussian noise has none. So the tensor has one term for each signal:
# the fourth power of its column of `mixing`, weighted by its excess kurtosis, which may have either sign.
weights, vectors = bt.cp(bt.cumulant(recorded, order=4), rank=len(signals), seed=0)
separated = np.linalg.lstsq(vectors, recorded.T)[0].T

# The order, sign and loudness of the signals cannot be known, so each is compared with its best match.
figure = Figure(figsize=(10, 5), layout="constrained")
shown = slice(600)
for (left, right), name, source, sensor in zip(figure.subplots(4, 2), signals, sources.T, recorded.T, strict=False):
    correlations = np.corrcoef(source, separated.T)[0, 1:]
    k = np.abs(correlations).argmax()
    print(f"{name:12} weight {weights[k]:8.1f}, correlation with the true signal {abs(correlations[k]):.4f}")
    if not abs(correlations[k]) > 0.98:
        raise SystemExit(f"the {name} was not recovered")
    left.plot(time[shown], sensor[shown], linewidth=0.8)
    right.plot(time[shown], separated[shown, k] * np.sign(correlations[k]), linewidth=0.8)
    right.set_ylabel(name)
figure.axes[0].set_title(f"Recorded by four of {sensors} sensors")
figure.axes[1].set_title("Separated")
figure.savefig("signals.png", dpi=130)
print("wrote signals.png")
