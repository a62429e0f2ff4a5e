"""Multiplying one axis of a batch of tiles by a matrix, which is most of a solve's arithmetic."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_HAS_WIDE_VECTORS = torch.backends.cpu.get_cpu_capability() == "AVX512"


def times(values: Tensor, matrix: Tensor) -> Tensor:
    """`values @ matrix`, which is faster where all tiles share the matrix."""
    return along(matrix.T, values, values.ndim - 3) if matrix.ndim == 2 else values @ matrix


def along(matrix: Tensor, values: Tensor, axis: int) -> Tensor:
    """Multiply spatial axis `axis` of (tiles, channels, *grid) by `matrix`."""
    shape, at = values.shape, axis + 2
    is_plain = values.is_cpu and not (values.requires_grad or matrix.requires_grad)
    if _HAS_WIDE_VECTORS and is_plain and values.dtype == matrix.dtype == torch.float32:
        from napari_neurtv.kernels import products

        if (result := products.along(matrix.numpy(), values.numpy(), at)) is not None:
            return torch.from_numpy(result)
    if at == len(shape) - 1:
        return values @ matrix.T
    blocks = values.reshape(math.prod(shape[:at]), shape[at], -1)
    product = torch.bmm(matrix.expand(len(blocks), -1, -1), blocks)
    return product.view(*shape[:at], len(matrix), *shape[at + 1 :])
