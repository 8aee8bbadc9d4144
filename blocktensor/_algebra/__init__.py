"""Work entry by entry, sums, selections and contractions: their recipes and kernels."""
