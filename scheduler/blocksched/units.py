"""Numbers as people read them."""

from __future__ import annotations

import math

_ROUNDS_TO_1000 = 999.5


def _scaled(value: float, units: tuple[str, ...]) -> str:
    """Three digits, in the first of the units that needs no more. Each unit is 1000 times the one before."""
    if value >= _ROUNDS_TO_1000 * 1000 ** (len(units) - 1):
        exponent = math.floor(math.log10(value))  # the integer may be too large for a float
        return f"{value / 10**exponent:.2f}e{exponent} {units[0]}"
    step = next(k for k in range(len(units)) if value < _ROUNDS_TO_1000 * 1000**k)
    return f"{value / 1000**step:.3g} {units[step]}"


def counted(count: int, noun: str) -> str:
    """As in "1 task" and "1,200 tasks"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_bytes(count: float) -> str:
    return _scaled(count, ("B", "kB", "MB", "GB", "TB", "PB"))


def format_flops(count: float) -> str:
    return _scaled(count, ("flop", "kflop", "Mflop", "Gflop", "Tflop", "Pflop"))


def format_seconds(seconds: float) -> str:
    return _scaled(seconds * 1e9, ("ns", "us", "ms", "s")) if seconds < 999 else f"{seconds:,.0f} s"
