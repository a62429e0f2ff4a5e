"""NeurTV with its norms squared: a smoothing spline, which a wave field fits in closed form.

It gives the solver its start, its preconditioner, and leave-one-out errors to choose λ by. With
Φ the units at a tile's k points and Q the penalty's matrix, everything goes through the k × k
kernel Φᵀ Q⁻¹ Φ. Matrices are inverted on the CPU in float64, which not every device can do.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from napari_neurtv.core.fields.waves import Waves
from napari_neurtv.core.sites import axis_pairs, gradient_orders, order_along


def penalty_inverse(
    waves: Waves, sites: Tensor, site_weight: float, kappa: float, decay: float
) -> Tensor:
    """Q⁻¹, where cᵀQc = site_weight · Σ_sites (|∇f|² + κ |∇²f|²) + decay · |c|² for the core c.

    `sites` is (1, n, d): all tiles share them, and so they share Q.
    """
    ndim = sites.shape[-1]
    shares = dict.fromkeys(gradient_orders(ndim), 1.0)
    shares |= {order_along(ndim, i, j): kappa * (1 + (i != j)) for i, j in axis_pairs(ndim)}
    designs = waves.designs(sites.double(), list(shares))
    design = torch.cat([designs[order][0] * share**0.5 for order, share in shares.items()], 1)
    matrix = site_weight * design @ design.T + decay * torch.eye(len(design))
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


class Spline:
    """Minimises Σ precision · (f − values)² + strength · cᵀQc, in each tile and channel.

    `design` is Φ, (tiles, units, k). `precision` is (tiles, channels or 1, k) and may hold zeros.
    """

    def __init__(self, design: Tensor, inverse: Tensor, precision: Tensor) -> None:
        self._dtype, self._inverse = design.dtype, inverse
        self._spread = design.mT.double().contiguous() @ inverse
        self._root = precision.double().sqrt()
        self._kernel = self._spread @ design.double()
        self._weighted = self._root[..., None] * self._kernel[:, None] * self._root[..., None, :]

    def core(self, values: Tensor, strength: float) -> Tensor:
        """The best core (tiles, channels, units) for values (tiles, channels, k)."""
        return (_apply(self._gain(strength), values.double()) @ self._spread).to(self._dtype)

    def preconditioner(self, strength: float, device: str) -> Callable[[Tensor], Tensor]:
        """Multiplies by (Φ precision Φᵀ + strength · Q)⁻¹, through Woodbury's identity."""
        # Taking the kernel's root out of `spread` and into `gain` keeps float32 from cancelling.
        root = torch.linalg.cholesky(self._kernel + 1e-8 * torch.eye(self._kernel.shape[-1]))
        parts = (
            self._inverse,
            torch.linalg.solve_triangular(root, self._spread, upper=False),
            root.mT[:, None] @ self._gain(strength) @ root[:, None],
        )
        inverse, spread, gain = (part.to(self._dtype).to(device) for part in parts)

        def precondition(gradient: Tensor) -> Tensor:
            explained = _apply(gain, gradient @ spread.mT) @ spread
            return (gradient @ inverse).sub_(explained).div_(strength)

        return precondition

    def residuals(self, values: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each value minus the fit made with it, and minus the fit made without it.

        Both are (tiles, channels, k, strengths), and 0 where the precision is.
        """
        eigenvalues, vectors = torch.linalg.eigh(self._weighted)
        kept = strengths / (eigenvalues.clamp(min=0)[..., None] + strengths)
        coefficients = vectors.mT @ (self._root * values)[..., None]
        inverse_root = torch.where(self._root > 0, 1 / self._root, 0)[..., None]
        inside = vectors @ (kept * coefficients) * inverse_root
        return inside, inside / (vectors.square() @ kept)

    def _gain(self, strength: float) -> Tensor:
        """(ΦᵀQ⁻¹Φ + strength / precision)⁻¹, in a form that allows a precision of 0."""
        shifted = self._weighted + strength * torch.eye(self._kernel.shape[-1])
        inverse: Tensor = torch.linalg.inv(shifted)
        return self._root[..., None] * inverse * self._root[..., None, :]


def _apply(symmetric: Tensor, vectors: Tensor) -> Tensor:
    """(tiles, channels or 1, k, k) times (tiles, channels, k)."""
    if symmetric.shape[1] == 1:
        return vectors @ symmetric[:, 0]
    return (vectors[..., None, :] @ symmetric)[..., 0, :]
