"""sttsm inside PyTorch's autograd, with the gradient in the matrix. It needs PyTorch."""

from typing import Any

import numpy as np
import torch

import blocktensor as bt


class Sttsm(torch.autograd.Function):
    """``Sttsm.apply(A, X)`` is the dense product of a constant BlockTensor A with a matrix X in every mode."""

    @staticmethod
    def forward(context: Any, A: bt.BlockTensor, X: torch.Tensor) -> torch.Tensor:
        context.A = A
        context.save_for_backward(X)
        return torch.from_numpy(bt.sttsm(A, X.detach().numpy()).to_dense())

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[None, torch.Tensor]:
        A, (X,) = context.A, context.saved_tensors
        # The product is symmetric, so only the symmetric part of its gradient counts.
        G, later = bt.from_dense(gradient.numpy(), symmetrize=True), range(1, A.ndim)
        in_one_mode = bt.tensordot(G, bt.sttsm_but_one(A, X.detach().numpy()), axes=(later, later))
        return None, torch.from_numpy(A.ndim * in_one_mode.to_dense())


rng = np.random.default_rng(0)
A = bt.random(order=4, dim=12, seed=0)
X = torch.tensor(rng.standard_normal((3, 12)), requires_grad=True)
target = torch.tensor(rng.standard_normal((3, 3, 3, 3)))


def gradient_of_loss(C: torch.Tensor) -> torch.Tensor:
    return torch.autograd.grad(((C - target) ** 2).sum(), X)[0]


ours = gradient_of_loss(Sttsm.apply(A, X))
dense = gradient_of_loss(torch.einsum("ijkl,ai,bj,ck,dl->abcd", torch.from_numpy(A.to_dense()), X, X, X, X))
difference = float((ours - dense).norm() / dense.norm())
print(f"the gradient differs from that of PyTorch's dense product by {difference:.0e}")
if not difference < 1e-12:
    raise SystemExit("the gradients disagree")
