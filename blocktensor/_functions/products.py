"""A tensor times a matrix or a vector, in some or all of its modes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import uuid
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import numpy as np

from blocksched.blas import one_blas_thread
from blocksched.run.resources import Resources
from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor import _native as native
from blocktensor._functions.matrices import by_mode, for_modes, one_matrix, shared
from blocktensor._functions.matrices import checked_matrix as checked_matrix
from blocktensor._graph.filled import copied
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import Run, RunOptions
from blocktensor._pickles.calls import noted
from blocktensor._product.methods import small
from blocktensor._product.problem import Matrices, Problem
from blocktensor._product.recipe import Product
from blocktensor._product.schedules.choosing import METHODS, check_method
from blocktensor._product.verified import Verified
from blocktensor._running import running
from blocktensor._running.small_calls import may_skip_graph
from blocktensor._shortcuts.terms import terms_of
from blocktensor._storage.layout import Layout
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import from_dense
from blocktensor._tensors.from_packed import unpacking_hint

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from numpy.typing import ArrayLike

STTSM_METHODS = (*METHODS, "factored")
"""The last is another name for "packed", or with mode groups for "auto"."""

_FRAMES_TO_THE_USER = 4
"""From a function that `product` calls, up to the caller of `sttsm`."""

AnyTensor = BlockTensor | LazyBlockTensor
ByMode = Mapping[int, np.ndarray]


class SttsmOptions(Run, total=False):
    method: str
    verify: bool


def _tensor(given: Any, options: RunOptions) -> AnyTensor:
    if isinstance(given, BlockTensor | LazyBlockTensor):
        return given
    return from_dense(given, scheduler=options.scheduler, workers=options.workers, progress=options.progress)


@functools.lru_cache(maxsize=256)
def _problem(
    source: Layout, rows: tuple[tuple[int, int, int], ...], block_size: int | None, is_read: bool, *dtypes: np.dtype
) -> Problem:
    """`rows` has each mode, the length of its matrix, and which matrix that is. `dtypes` are A's and the matrices'."""
    dtype = np.result_type(*map(check.working_dtype, dtypes))
    lengths, kinds = {mode: length for mode, length, _ in rows}, {mode: kind for mode, _, kind in rows}
    problem = Problem.of(source, lengths, block_size, dtypes[0], dtype, kinds, is_read)
    check.addressable(problem.target, dtype)
    return problem


def _needs_no_graph(problem: Problem, method: str, options: RunOptions) -> bool:
    """Whether the plan is one task in this thread, which neither a trace nor a progress bar would show."""
    one_task = small.chosen(problem, method, options.memory_limit) is not None
    return one_task and may_skip_graph(options)


@np.errstate(all="ignore")
def _multiply_here(problem: Problem, data: np.ndarray, xs: Matrices) -> np.ndarray:
    uses_blas = native.kernel_for(problem.dtype) == "numpy"
    with one_blas_thread() if uses_blas else contextlib.nullcontext():
        return check.no_overflow(small.multiply(problem, data, xs))


@overload
def product(
    tensor: LazyBlockTensor, matrices: ByMode, block_size: Any, method: str, options: RunOptions
) -> LazyBlockTensor: ...
@overload
def product(
    tensor: AnyTensor, matrices: ByMode, block_size: Any, method: str, options: RunOptions, verify: bool = False
) -> AnyTensor: ...
def product(
    tensor: AnyTensor, matrices: ByMode, block_size: Any, method: str, options: RunOptions, verify: bool = False
) -> AnyTensor:
    """Contract each mode in `matrices` with its matrix."""
    check.one_of(method, "method", STTSM_METHODS)
    block_size = check.optional_number(block_size, "block_size")
    dtypes = tensor.dtype, *dict.fromkeys(matrix.dtype for matrix in matrices.values())
    matrices = shared(matrices)
    identities = list(map(id, matrices.values()))
    rows = tuple((mode, len(matrix), identities.index(id(matrix))) for mode, matrix in matrices.items())
    is_read = tensor._is_lazy and tensor._recipe.reader is not None
    problem = _problem(tensor._layout, rows, block_size, is_read, *dtypes)
    if method == "factored":
        method = "packed" if problem.fully_symmetric else "auto"
    # A lazy result must not see later changes to the caller's matrix.
    xs = _for_kernels([matrices[mode] for mode in problem.modes], problem.dtype, copy=tensor._is_lazy)
    result: AnyTensor
    if isinstance(tensor, BlockTensor):
        result = _product_now(tensor, problem, xs, method, options, verify)
    else:
        result = _lazy_product(tensor, problem, xs, method, options.over(tensor._options), verify)
    return _with_traits_of(tensor, result, matrices)


def _with_traits_of(tensor: AnyTensor, result: AnyTensor, matrices: ByMode) -> AnyTensor:
    """Modes that are left alone keep their labels. Integrals stay "s8" if all modes get the same matrix."""
    kept = [None if mode in matrices else own for mode, own in enumerate(tensor._mode_labels)]
    is_alike_in_all_modes = len(matrices) == tensor.ndim and len(set(map(id, matrices.values()))) == 1
    return result._as_written(tensor._written)._labelled(kept)._as_s8(tensor._came_as_s8 and is_alike_in_all_modes)


def _for_kernels(matrices: list[np.ndarray], dtype: np.dtype, copy: bool) -> Matrices:
    """A matrix that serves several modes is converted once."""
    distinct = {id(matrix): matrix for matrix in matrices}
    converted = {key: check.for_kernel(matrix, dtype, copy=copy) for key, matrix in distinct.items()}
    return tuple(converted[id(matrix)] for matrix in matrices)


def _recipe(
    source: Recipe, name: str, problem: Problem, xs: Matrices, method: str, options: RunOptions, verify: bool
) -> Product:
    kind = Verified if verify else Product
    return kind(
        problem.target, problem.dtype, f"sttsm-{name}", source, problem, xs, method, memory_limit=options.memory_limit
    )


def _product_now(
    tensor: BlockTensor, problem: Problem, xs: Matrices, method: str, options: RunOptions, verify: bool
) -> BlockTensor:
    if not verify and _needs_no_graph(problem, method, options):
        return BlockTensor(problem.target, _multiply_here(problem, tensor._data, xs))
    native.warn_if_slow(problem.flops, stacklevel=_FRAMES_TO_THE_USER)
    recipe = _recipe(tensor._recipe, uuid.uuid4().hex, problem, xs, method, options, verify)
    return BlockTensor(problem.target, running.compute(recipe, options))


def _refuse_a_hopeless_limit(recipe: Product, resources: Resources) -> None:
    """Whether C will be kept or saved is not known yet, and either may need less memory than the other."""
    build = running.new_build(resources, None)
    chosen = build.chosen(recipe)
    if not isinstance(chosen, Product):
        return
    keeps = not resources.cluster  # keeping C usually needs less on one machine, and saving it on a cluster
    try:
        chosen.schedule(build, keeps)
    except check.TooLargeError:
        if not chosen.fits(build, not keeps):
            raise


def _lazy_product(
    tensor: LazyBlockTensor, problem: Problem, xs: Matrices, method: str, options: RunOptions, verify: bool
) -> LazyBlockTensor:
    hashes = {key: token(x) for key, x in {id(x): x for x in xs}.items()}
    name = token(tensor._recipe.name, problem, method, options.memory_limit, verify, [hashes[id(x)] for x in xs])
    recipe = _recipe(tensor._recipe, name, problem, xs, method, options, verify)
    check_method(problem, method)
    if native.fallback_reason() and terms_of(recipe) is None:
        native.warn_if_slow(problem.flops, stacklevel=_FRAMES_TO_THE_USER)
    if options.memory_limit is not None and (resources := running.known_resources(recipe, options)):
        _refuse_a_hopeless_limit(recipe, resources)
    result = LazyBlockTensor(recipe, dataclasses.replace(options, memory_limit=None))
    how = {"method": method, "verify": verify, "memory_limit": options.memory_limit}
    if options.memory_limit is not None:  # it is checked against the workers
        how |= {"scheduler": running.portable(options).scheduler, "workers": options.workers}
    return noted(result, "sttsm", [tensor], recipe.by_mode, problem.target.block_size, **how)


@overload
def sttsm(
    A: LazyBlockTensor, X: Any, block_size: int | None = None, **options: Unpack[SttsmOptions]
) -> LazyBlockTensor: ...
@overload
def sttsm(
    A: BlockTensor | ArrayLike, X: Any, block_size: int | None = None, **options: Unpack[SttsmOptions]
) -> BlockTensor: ...
def sttsm(
    A: Any,
    X: Any,
    block_size: int | None = None,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    method: str = "auto",
    verify: bool = False,
    progress: bool | None = None,
) -> AnyTensor:
    """Multiply a symmetric tensor by the same matrix in every mode.

    ``C[j0, j1, ...] = sum of A[i0, i1, ...] * X[j0, i0] * X[j1, i1] * ...``, with no conjugation.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
        Of dimension n. It may have several mode groups.
    X : array_like
        Of shape (p, n). Or a list with a matrix for each mode, or for each group in the order of ``A.symmetry``.
        Or a dict such as ``{(0, 1): X, 3: Y}``, which leaves the modes that it does not name alone.
        Modes of one group that get equal matrices stay symmetric.
    block_size : int, optional
        Of the result. The default is A's if p = n or a group is split, and otherwise follows from the order and p.
    scheduler : {"sync", "threads", "processes"} or a cluster, optional
        A cluster is a distributed.Client, a cluster object, an address or the path of a scheduler file.
        "sync" uses one core, and "processes" a LocalCluster that is started and closed for the call.
        The default follows Dask: the active client or configured scheduler, else threads. A small
        product is one task, and then runs in the calling thread.
    workers : int, optional
        The number of threads or processes; by default one for each core. An existing cluster keeps its size.
    memory_limit : int or str, optional
        Bounds the working memory of all workers together, beyond A and C where they are in memory,
        in bytes or as in "2GB". The default comes from the memory that is free.
    method : {"auto", "panels", "packed", "onepass", "factored"}
        "auto" takes the one that a cost model expects to be fastest. "factored" runs the packed method.
    progress : bool, optional
        By default a bar appears for long runs on a terminal or in a notebook.
    verify : bool
        Check the result against A with a few random vectors, at the cost of one more pass over each.
        A lazy result is checked whenever it is computed, and a save that fails the check leaves nothing.

    Returns
    -------
    BlockTensor or LazyBlockTensor
        Exactly symmetric. It is lazy if A is, and then nothing has run yet. A lazy A is then not formed if there is a
        cheaper way, unless `method` or `verify` is given.

    Raises
    ------
    ValueError
        For bad input, a result that overflows or fails `verify`, or a memory limit that cannot be met.

    See Also
    --------
    ttm, ttsv, sttsm_but_one, plan

    Examples
    --------
    >>> A = from_packed([1, 2, 3], order=2)
    >>> sttsm(A, [[1, 1]]).to_dense()
    array([[8.]])
    >>> sttsm(A, [[[1, 1]], [[1, 0], [0, 2]]]).to_dense()
    array([[ 3., 10.]])
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    if not isinstance(verify, bool | np.bool_):
        raise ValueError(f"verify must be True or False, not {verify!r}")
    tensor = _tensor(A, options)
    matrices = by_mode(tensor, X)
    result = product(tensor, matrices, block_size, method, options, bool(verify))
    if block_size is not None and len(matrices) < tensor.ndim:  # such a product keeps A's block size
        return result.reblock(block_size, **options.keywords)
    return result


@overload
def ttm(A: LazyBlockTensor, X: Any, mode: int, **options: Unpack[Run]) -> LazyBlockTensor: ...
@overload
def ttm(A: BlockTensor | ArrayLike, X: Any, mode: int, **options: Unpack[Run]) -> BlockTensor: ...
def ttm(
    A: Any,
    X: Any,
    mode: int,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> AnyTensor:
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

    See Also
    --------
    sttsm, tensordot

    Examples
    --------
    >>> ttm(from_packed([1, 2, 3], order=2), [[1, 1]], mode=0).to_dense()
    array([[3., 5.]])
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    tensor = _tensor(A, options)
    mode = check.whole_number(mode, "mode", -tensor.ndim, tensor.ndim - 1) % tensor.ndim
    return product(tensor, for_modes(tensor, [mode], X, tensor.shape[mode]), None, "auto", options)


@overload
def sttsm_but_one(A: LazyBlockTensor, X: Any, **options: Unpack[Run]) -> LazyBlockTensor: ...
@overload
def sttsm_but_one(A: BlockTensor | ArrayLike, X: Any, **options: Unpack[Run]) -> BlockTensor: ...
def sttsm_but_one(
    A: Any,
    X: Any,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> AnyTensor:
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

    See Also
    --------
    sttsm, tucker

    Examples
    --------
    >>> import numpy as np
    >>> sttsm_but_one(random(order=3, dim=6), np.ones((2, 6))).shape
    (6, 2, 2)
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    tensor = _tensor(A, options)
    matrices = one_matrix(tensor, X, range(1, tensor.ndim))
    return product(tensor, matrices, None, "auto", options) if matrices else tensor


@overload
def ttsv(A: LazyBlockTensor, x: Any, keep: Literal[0] = 0, **options: Unpack[Run]) -> Delayed: ...
@overload
def ttsv(A: LazyBlockTensor, x: Any, keep: int, **options: Unpack[Run]) -> LazyBlockTensor: ...
@overload
def ttsv(A: BlockTensor | ArrayLike, x: Any, keep: Literal[0] = 0, **options: Unpack[Run]) -> np.inexact: ...
@overload
def ttsv(A: BlockTensor | ArrayLike, x: Any, keep: int, **options: Unpack[Run]) -> BlockTensor: ...
def ttsv(
    A: Any,
    x: Any,
    keep: int = 0,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> AnyTensor | np.inexact | Delayed:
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

    See Also
    --------
    evaluate, sttsm

    Examples
    --------
    >>> float(ttsv(from_packed([1, 2, 3], order=2), [1, 1]))
    8.0
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    tensor = _tensor(A, options)
    keep, vector = check.whole_number(keep, "keep", 0, tensor.ndim), check.numbers(x, "x")
    if vector.shape != tensor.shape[-1:]:
        hint = unpacking_hint(tensor.shape)
        raise ValueError(f"x must be a vector of length {tensor.shape[-1]}, but has shape {vector.shape}{hint}")
    matrices = one_matrix(tensor, check.finite(vector, "x")[None], range(keep, tensor.ndim))
    if not matrices:
        return tensor
    labels.warn_of_modes(tensor, list(matrices), x, [0] * len(matrices), "x")
    result = product(tensor, matrices, None, "auto", options)
    if keep == 0:
        return result[(0,) * tensor.ndim]
    # Modes of length 1 do not change where anything is stored.
    groups = tuple(group for group in result.symmetry if group[0] < keep)
    layout = Layout(result.shape[:keep], groups, result.block_size)
    if isinstance(result, BlockTensor):
        return BlockTensor(layout, result._data)._labelled(tensor._mode_labels[:keep])
    recipe = copied(result._recipe, layout, f"ttsv-{token(result._recipe.name)}")
    lazy = LazyBlockTensor(recipe, result._options)._labelled(tensor._mode_labels[:keep])
    return noted(lazy, "ttsv", [tensor], vector.copy(), keep, memory_limit=result._recipe.memory_limit)
