"""Write a command's result: whole, or not at all."""

from __future__ import annotations

import shutil
import sys
import time
from pathlib import Path
from typing import Any

from blocksched.atomic import check_folder, replacing
from blocksched.units import format_bytes, format_seconds
from blocktensor._checks import exact_bytes
from blocktensor._cli.inputs import format_of
from blocktensor._cli.options import RUN, pick
from blocktensor._files.npy import create_npy
from blocktensor._files.packed_text import write_packed
from blocktensor._tensors.lazy import LazyBlockTensor

_TEXT_BYTES = 20


class Output:
    """Checks the destination at once, so that no work is wasted. With no path, text goes to standard output."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.name, self._given = given["output"], given
        self.format = ".txt" if self.name is None else format_of(self.name)
        if self.name is None or self.format == ".zarr":  # a save makes its own checks before any task runs
            return
        check_folder(self.name)
        if Path(self.name).exists() and not given["overwrite"]:
            raise FileExistsError(f"{self.name} exists; pass --overwrite to replace it")

    def _check(self, tensor: Any) -> None:
        if self.format == ".txt" and len(tensor.symmetry) > 1:
            raise ValueError("packed text cannot record mode groups; write a .npy or .zarr file with -o")
        if self.name is None:
            return
        size = tensor._dense_bytes if self.format == ".npy" else tensor._layout.n_unique * _TEXT_BYTES
        if size > (free := shutil.disk_usage(Path(self.name).parent).free):
            raise ValueError(
                f"{self.name} would need {exact_bytes(size)}, but the disk has {format_bytes(free)} free; "
                "a .zarr path needs less"
            )

    def write(self, tensor: Any) -> None:
        """Computes a lazy tensor with the command's run options."""
        options = pick(self._given, *RUN)
        if self.format == ".zarr":
            tensor.save(self.name, self._given["overwrite"], **options if isinstance(tensor, LazyBlockTensor) else {})
            return
        self._check(tensor)
        tensor = tensor.compute(**options) if isinstance(tensor, LazyBlockTensor) else tensor
        if self.format == ".npy":
            with replacing(self.name) as draft:
                array = create_npy(draft, tensor.shape, tensor.dtype)
                tensor._expand(array)
                array.flush()
                del array
            return
        layout = self._given["out_layout"] or self._given["layout"] or "lex"
        facts = tensor.to_packed(layout), tensor.ndim, tensor.shape[0], layout
        if self.name is None:
            write_packed(sys.stdout, *facts)
            return
        with replacing(self.name) as draft, draft.open("w", encoding="ascii") as file:
            write_packed(file, *facts)


def summary(name: str | None, tensor: Any, began: float) -> str:
    facts = repr(tensor).split(" ", 1)[1].removesuffix(">")
    return f"{name or 'result'}: {facts}, in {format_seconds(time.perf_counter() - began)}"
