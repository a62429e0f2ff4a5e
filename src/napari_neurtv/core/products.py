"""Multiplying one axis of a batch of tiles by a matrix, which is most of a solve's arithmetic."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from napari_neurtv.arrays import Array

if TYPE_CHECKING:
    from napari_neurtv.kernels.products import Packed

# Elsewhere the kernels have not been timed, and Apple's own library has a matrix unit to use.
_HAS_WIDE_VECTORS = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


class LinearMap:
    """A matrix that all tiles share, or one for each, which then takes (tiles, channels, n).

    The CPU packs a shared matrix on first use, so it pays to keep one.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.suits_kernel = _HAS_WIDE_VECTORS and is_plain(matrix)
        self._packed: Packed | None = None
        self._adjoint: LinearMap | None = None

    @property
    def adjoint(self) -> LinearMap:
        self._adjoint = self._adjoint or LinearMap(self.matrix.mT)
        return self._adjoint

    def to(self, device: str) -> LinearMap:
        moved = self.matrix.to(device)
        return self if moved is self.matrix else LinearMap(moved)

    def __call__(self, values: Tensor, axis: int = -1) -> Tensor:
        """`values` with one axis multiplied by the matrix."""
        shape, axis, matrix = values.shape, axis % values.ndim, self.matrix
        if self.suits_kernel and is_plain(values):
            result = self._compiled(values.numpy(), axis)
            if result is not None:
                return torch.from_numpy(result)
        if axis == len(shape) - 1:
            return values @ matrix.mT
        blocks = values.reshape(math.prod(shape[:axis]), shape[axis], -1)
        product = torch.bmm(matrix.expand(len(blocks), -1, -1), blocks)
        return product.view(*shape[:axis], len(matrix), *shape[axis + 1 :])

    def _compiled(self, values: Array, axis: int) -> Array | None:
        if self._packed is None:
            from napari_neurtv.kernels import products, thin_products

            if self.matrix.ndim == 3:
                return thin_products.by_tile(self.matrix.numpy(), values)
            self._packed = products.Packed([self.matrix.numpy()])
        return self._packed.along(values, axis)


def is_plain(tensor: Tensor) -> bool:
    """Whether a compiled kernel can take it."""
    return tensor.is_cpu and tensor.dtype == torch.float32 and not tensor.requires_grad
