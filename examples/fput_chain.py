"""Cubic and quartic force constants of a Fermi-Pasta-Ulam-Tsingou chain, in normal modes.

The chain has n unit masses between fixed walls. A bond stretched by d has the energy
d^2 / 2 + alpha d^3 / 3 + beta d^4 / 4.
"""

import functools
import itertools
import math

import numpy as np

import blocktensor as bt

n, alpha, beta = 24, 0.25, 0.1
k = np.arange(1, n + 1)
modes = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(k, k) / (n + 1))
frequencies = 2 * np.sin(np.pi * k / (2 * (n + 1)))


def on_sites(strength: float, *sites: np.ndarray) -> np.ndarray:
    """Derivatives of the energy by displacements. Bond j is stretched by u[j] - u[j - 1]."""
    lowest = functools.reduce(np.minimum, sites)
    bonds = (math.prod((i == j) * 1.0 - (i == j - 1) for i in sites) for j in (lowest, lowest + 1))
    return math.factorial(len(sites) - 1) * strength * sum(bonds)


def closed_form(strength: float, *index: np.ndarray) -> np.ndarray:
    """Modes couple only if their wave numbers, with some signs, add up to a multiple of 2 (n + 1)."""
    order, selection = len(index), 0
    for signs in itertools.product((1, -1), repeat=order):
        turns, rest = np.divmod(sum(sign * k[i] for sign, i in zip(signs, index, strict=True)), 2 * (n + 1))
        selection = selection + (rest == 0) * (-1.0) ** turns
    scale = math.factorial(order - 1) * strength * (n + 1) / (2 * (n + 1)) ** (order / 2)
    return scale * math.prod(frequencies[i] for i in index) * selection


for name, order, strength in (("cubic", 3, alpha), ("quartic", 4, beta)):
    in_modes = bt.sttsm(bt.from_function(functools.partial(on_sites, strength), order, n), modes)
    expected = bt.from_function(functools.partial(closed_form, strength), order, n)
    error = (in_modes - expected).norm() / expected.norm()
    if not error < 1e-12:
        raise SystemExit(f"the {name} constants differ from the closed form by {error:.1e}")
    unique = in_modes.to_packed()
    coupled = np.count_nonzero(np.abs(unique) > 1e-12)
    print(f"{name}: {coupled:,} of {len(unique):,} constants are not zero; they match the closed form to {error:.1e}")
