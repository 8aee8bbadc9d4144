"""Hypothesis strategies that several tests share."""

from helpers import normal, sorted_twin
from hypothesis import strategies as st

DTYPES = ("float32", "float64", "complex64", "complex128")


@st.composite
def arrays(draw):
    """An array with mode groups, which need not be adjacent."""
    order = draw(st.integers(1, 5))
    labels = draw(st.lists(st.integers(0, draw(st.integers(0, 2))), min_size=order, max_size=order))
    lengths = [draw(st.integers(1, (40, 40, 14, 9, 6)[order - 1])) for _ in range(3)]
    groups = tuple(sorted(tuple(k for k in range(order) if labels[k] == label) for label in set(labels)))
    return sorted_twin(normal([lengths[label] for label in labels], draw(st.sampled_from(DTYPES))), groups), groups
