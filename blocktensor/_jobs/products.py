"""A tensor times a matrix or a vector, in some or all of its modes."""

from __future__ import annotations

import dataclasses
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._lazy import running
from blocktensor._lazy.product import Product
from blocktensor._lazy.recipes import Filled, copy_blocks
from blocktensor._methods.problem import Problem
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._planning.choosing import METHODS
from blocktensor._storage.layout import Layout
from blocktensor._tensors.construct import as_tensor
from blocktensor._tensors.lazy import LazyBlockTensor
from blocktensor._tensors.memory import BlockTensor

AnyTensor = BlockTensor | LazyBlockTensor


def checked_matrix(given: Any, n: int, name: str = "X") -> np.ndarray:
    matrix = check.numbers(given, name)
    if matrix.ndim != 2:
        vector = "; to contract with a vector use ttsv" if matrix.shape == (n,) else ""
        raise ValueError(f"{name} must be a matrix of shape (p, {n}), but has shape {matrix.shape}{vector}")
    if matrix.shape[1] != n:
        turned = f"; its transpose would fit, so try {name}.T" if matrix.shape[0] == n else ""
        raise ValueError(
            f"{name} has shape {matrix.shape}, but the tensor's dimension is {n}, so {name} needs {n} columns{turned}"
        )
    return check.finite(matrix, name)


def _one_matrix(tensor: AnyTensor, given: Any, modes: range) -> dict[int, np.ndarray]:
    if len({tensor.shape[mode] for mode in modes}) > 1:
        raise ValueError(
            f"one matrix cannot fit modes of different lengths in shape {tensor.shape}; "
            "give sttsm a list with a matrix for each group, or use ttm"
        )
    return dict.fromkeys(modes, checked_matrix(given, tensor.shape[-1]))


def product(
    tensor: AnyTensor, matrices: Mapping[int, np.ndarray], block_size: Any, method: str, options: RunOptions
) -> Any:
    """Contract each mode in `matrices` with its matrix."""
    check.one_of(method, "method", METHODS)
    lazy = isinstance(tensor, LazyBlockTensor)
    distinct = {id(matrix): matrix for matrix in matrices.values()}
    dtype = np.result_type(tensor.dtype, *(check.working_dtype(matrix.dtype) for matrix in distinct.values()))
    # A lazy result must not see later changes to the caller's matrix.
    distinct = {key: matrix.astype(dtype, order="C", copy=lazy) for key, matrix in distinct.items()}
    rows = {mode: len(matrix) for mode, matrix in matrices.items()}
    problem = Problem.of(tensor._layout, rows, check.optional_number(block_size, "block_size"), tensor.dtype, dtype)
    check.addressable(problem.target, dtype)
    xs = tuple(distinct[id(matrices[mode])] for mode in problem.modes)
    if isinstance(tensor, LazyBlockTensor):
        options = options.over(tensor._options)
        hashes = {id(x): token(x) for x in distinct.values()}
        name = token(tensor.name, problem, method, options.memory_limit, [hashes[id(x)] for x in xs])
    else:
        name = uuid.uuid4().hex
    recipe = Product(problem.target, dtype, f"sttsm-{name}", tensor._recipe, problem, xs, method, options.memory_limit)
    if not lazy:
        return BlockTensor(problem.target, running.compute(recipe, options))
    recipe.check(running.expected_resources(recipe, options))
    return LazyBlockTensor(recipe, dataclasses.replace(options, memory_limit=None))


def sttsm(
    A: Any,
    X: Any,
    block_size: int | None = None,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    method: str = "auto",
    progress: bool | None = None,
) -> Any:
    """Multiply a symmetric tensor by the same matrix in every mode.

    ``C[j0, j1, ...] = sum of A[i0, i1, ...] * X[j0, i0] * X[j1, i1] * ...``, with no conjugation.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
        Of dimension n. It may have several mode groups, which the result keeps.
    X : array_like
        Of shape (p, n). With several mode groups it may be a list with a matrix for each.
    block_size : int, optional
        Of the result. The default is A's if p = n, and otherwise is chosen from the order and p.
    scheduler : {"sync", "threads", "processes"}, distributed.Client or address, optional
        "sync" uses one core, and "processes" a LocalCluster that is started and closed for the call.
        The default follows Dask: the active client or configured scheduler, else threads.
    workers : int, optional
        The number of threads or processes; by default one for each core. An existing cluster keeps its size.
    memory_limit : int or str, optional
        Bounds the working memory of all workers together, beyond A and C where they are in memory,
        in bytes or as in "2GB". The default comes from the memory that is free.
    method : {"auto", "panels", "packed", "onepass"}
        "auto" takes the one that a cost model expects to be fastest.
    progress : bool, optional
        By default a bar appears for long runs on a terminal or in a notebook.

    Returns
    -------
    BlockTensor or LazyBlockTensor
        Exactly symmetric. It is lazy if A is, and then nothing has run yet.

    Raises
    ------
    ValueError
        For bad input, a result that overflows, or a memory limit that cannot be met.

    Examples
    --------
    >>> A = from_packed([1, 2, 3], order=2)
    >>> sttsm(A, [[1, 1]]).to_dense()
    array([[8.]])
    """
    options, tensor = RunOptions.checked(scheduler, workers, memory_limit, progress), as_tensor(A)
    groups = tensor.symmetry
    if isinstance(X, list | tuple) and X and np.ndim(X[0]) == 2:
        if len(X) != len(groups):
            raise ValueError(f"X lists {len(X)} matrices, but symmetry {groups} needs one, or one for each group")
        each = (
            checked_matrix(x, tensor.shape[group[0]], f"X[{k}]")
            for k, (x, group) in enumerate(zip(X, groups, strict=True))
        )
        matrices = {mode: matrix for matrix, group in zip(each, groups, strict=True) for mode in group}
    else:
        matrices = _one_matrix(tensor, X, range(tensor.ndim))
    return product(tensor, matrices, block_size, method, options)


def ttm(
    A: Any,
    X: Any,
    mode: int,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Multiply a tensor by a matrix in one mode. The other modes keep their symmetry.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
    X : array_like
        Of shape (p, n), where n is the length of the mode.
    mode : int
        It becomes a group of its own, of length p.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor
    """
    options, tensor = RunOptions.checked(scheduler, workers, memory_limit, progress), as_tensor(A)
    mode = check.whole_number(mode, "mode", -tensor.ndim, tensor.ndim - 1) % tensor.ndim
    return product(tensor, {mode: checked_matrix(X, tensor.shape[mode])}, None, "auto", options)


def sttsm_but_one(
    A: Any,
    X: Any,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Multiply a tensor by the same matrix in every mode but mode 0.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
    X : array_like
        Of shape (p, n).
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor
        Of shape (n, p, ..., p), symmetric in the modes after the first.
    """
    options, tensor = RunOptions.checked(scheduler, workers, memory_limit, progress), as_tensor(A)
    matrices = _one_matrix(tensor, X, range(1, tensor.ndim))
    return product(tensor, matrices, None, "auto", options) if matrices else tensor


def ttsv(
    A: Any,
    x: Any,
    keep: int = 0,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Contract all modes but the first `keep` with the same vector.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
    x : array_like
        Of length n.
    keep : int
        From 0 to the order.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    number, BlockTensor, dask.delayed value or LazyBlockTensor
        A number if `keep` is 0, else a tensor of order `keep`; ``np.asarray`` makes it a vector or a matrix.
    """
    options, tensor = RunOptions.checked(scheduler, workers, memory_limit, progress), as_tensor(A)
    keep, vector = check.whole_number(keep, "keep", 0, tensor.ndim), check.numbers(x, "x")
    if vector.shape != tensor.shape[-1:]:
        raise ValueError(f"x must be a vector of length {tensor.shape[-1]}, but has shape {vector.shape}")
    matrices = _one_matrix(tensor, check.finite(vector, "x")[None], range(keep, tensor.ndim))
    if not matrices:
        return tensor
    result = product(tensor, matrices, None, "auto", options)
    if keep == 0:
        return result[(0,) * tensor.ndim]
    # Modes of length 1 do not change where anything is stored.
    groups = tuple(group for group in result.symmetry if group[0] < keep)
    layout = Layout(result.shape[:keep], groups, result.block_size)
    if isinstance(result, BlockTensor):
        return BlockTensor(layout, result._data)
    recipe = Filled(
        layout, result.dtype, f"ttsv-{token(result.name)}", copy_blocks, "write", operands=(result._recipe,)
    )
    return LazyBlockTensor(recipe, result._options)
