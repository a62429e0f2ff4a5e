"""The linear maps from a wave field's core to its derivatives at fixed sites."""

from __future__ import annotations

from functools import reduce

import torch
from torch import Tensor

from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Derivatives


class PlainDesign:
    """`matrices` are (tiles or 1, n, units)."""

    def __init__(self, matrices: Derivatives) -> None:
        # Without its tile axis a shared matrix folds the batch into one large product.
        self._maps = {order: LinearMap(matrix.squeeze(0)) for order, matrix in matrices.items()}

    def __call__(self, core: Tensor) -> Derivatives:
        return {order: each(core) for order, each in self._maps.items()}

    def adjoint(self, cotangents: Derivatives) -> Tensor:
        parts = (self._maps[order].adjoint(part) for order, part in cotangents.items())
        return reduce(Tensor.add_, parts)


class MirroredDesign:
    """For sites x followed by −x, from the `matrices` (1, n, units) at x, in half the arithmetic.

    The first half of the units are cosines. The sines change sign at −x, and so do odd derivatives.
    """

    def __init__(self, matrices: Derivatives) -> None:
        stacked = torch.cat([matrix[0] for matrix in matrices.values()])
        self._orders = list(matrices)
        self._cosines, self._sines = (LinearMap(half) for half in stacked.chunk(2, 1))
        self._signs = stacked.new_tensor([(-1) ** sum(order) for order in matrices])

    def __call__(self, core: Tensor) -> Derivatives:
        first, second = core.chunk(2, -1)
        cosines, sines = (
            each.view(*core.shape[:2], len(self._orders), -1).movedim(2, 0)
            for each in (self._cosines(first), self._sines(second))
        )
        found = core.new_empty(*sines.shape[:3], 2 * sines.shape[3])
        here, opposite = found.chunk(2, -1)
        torch.add(cosines, sines, out=here)
        torch.sub(cosines, sines, out=opposite).mul_(self._signs.view(-1, 1, 1, 1))
        return dict(zip(self._orders, found, strict=True))

    def adjoint(self, cotangents: Derivatives) -> Tensor:
        here, opposite = torch.stack([cotangents[order] for order in self._orders], 2).chunk(2, -1)
        parts = [
            units.adjoint(
                torch.addcmul(here, opposite, self._signs[:, None], value=sign).flatten(2)
            )
            for units, sign in ((self._cosines, 1), (self._sines, -1))
        ]
        return torch.cat(parts, -1)


Design = PlainDesign | MirroredDesign
