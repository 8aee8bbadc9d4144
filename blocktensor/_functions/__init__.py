"""The public functions that take tensors: products, plans, the algebra and integrals."""
