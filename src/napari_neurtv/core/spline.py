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
from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Points, axis_pairs, gradient_orders, order_along


def penalty_root(
    waves: Waves, sites: Points, site_weight: float, kappa: float, decay: float
) -> Tensor:
    """An L with L Lᵀ = Q⁻¹, where Q is the penalty's matrix for the core c:

    cᵀQc = site_weight · Σ_sites (|∇f|² + κ |∇²f|²) + decay · |c|².
    All tiles share the `sites`, and so they share Q.
    """
    ndim = sites.coordinates.shape[-1]
    shares = dict.fromkeys(gradient_orders(ndim), 1.0)
    shares |= {order_along(ndim, i, j): kappa * (1 + (i != j)) for i, j in axis_pairs(ndim)}
    designs = waves.designs(sites.coordinates.double(), list(shares))
    design = torch.cat([designs[order][0] * share**0.5 for order, share in shares.items()])
    # Mirrored sites do not couple cosines with sines, and products skip the zeros of L.
    roots = []
    for part in design.chunk(2 if sites.is_mirrored else 1, 1):
        matrix = site_weight * part.T @ part + decay * torch.eye(part.shape[1])
        roots.append(torch.linalg.inv(torch.linalg.cholesky(matrix)).T.triu())
    root: Tensor = torch.block_diag(*roots)  # type: ignore[no-untyped-call]
    return root


class Spline:
    """Minimises Σ precision · (f − values)² + strength · cᵀQc, in each tile and channel.

    `design` is Φᵀ, (tiles, k, units), and `root` is the map of `penalty_root`, in the same type.
    `precision` is (tiles, channels or 1, k) and may hold zeros.
    """

    def __init__(self, design: Tensor, root: LinearMap, precision: Tensor) -> None:
        self._dtype, self._penalty_root = design.dtype, root
        # The large product may be rounded, because the kernel stays exactly a Gram matrix.
        self._whitened = root.adjoint(design)
        whitened, self._root = self._whitened.double(), precision.double().sqrt()
        self._kernel = whitened @ whitened.mT
        # No cached_property: in Python 3.11 all workers would wait for its one lock.
        self._orthogonalised: tuple[Tensor, Tensor] | None = None

    def core(self, values: Tensor, strength: float) -> Tensor:
        """The best core (tiles, channels, units) for values (tiles, channels, k)."""
        weighted = (self._root * values)[..., None]
        if self._root.shape[1] == 1:  # one matrix serves all channels
            weighted = weighted.transpose(1, 3)
        solved = torch.cholesky_solve(weighted, self._factor(strength))
        solved = solved[:, 0].mT if self._root.shape[1] == 1 else solved[..., 0]
        whitened = (self._root * solved) @ self._whitened.double()
        return self._penalty_root(whitened.to(self._dtype))

    def preconditioner(self, strength: float, device: str) -> Callable[[Tensor], Tensor]:
        """Multiplies by (Φ precision Φᵀ + strength · Q)⁻¹, through Woodbury's identity."""
        # Taking the kernel's root out of `basis` and into `gain` keeps float32 from cancelling.
        lower, orthonormal = self._orthogonalised = self._orthogonalised or self._orthogonalise()
        half = torch.linalg.solve_triangular(
            self._factor(strength), self._root[..., None] * lower[:, None], upper=False
        ).to(self._dtype)
        root, basis = self._penalty_root.to(device), LinearMap(orthonormal).to(device)
        gain = (half.mT @ half).to(device)

        def precondition(gradient: Tensor) -> Tensor:
            whitened = root.adjoint(gradient)
            explained = basis.adjoint(_apply(gain, basis(whitened)))
            return root(whitened.sub_(explained).div_(strength))

        return precondition

    def residuals(self, values: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each value minus the fit made with it, and minus the fit made without it.

        Both are (tiles, channels, k, strengths), and 0 where the precision is.
        """
        eigenvalues, vectors = torch.linalg.eigh(self._weighted())
        kept = strengths / (eigenvalues.clamp(min=0)[..., None] + strengths)
        coefficients = vectors.mT @ (self._root * values)[..., None]
        inverse_root = torch.where(self._root > 0, 1 / self._root, 0)[..., None]
        inside = vectors @ (kept * coefficients) * inverse_root
        return inside, inside / (vectors.square() @ kept)

    def _orthogonalise(self) -> tuple[Tensor, Tensor]:
        """The whitened design, as a lower triangle times orthonormal rows."""
        lower = torch.linalg.cholesky(self._kernel + 1e-8 * torch.eye(self._kernel.shape[-1]))
        # Solved from the right, LAPACK's column order needs no copy.
        rows = torch.linalg.solve_triangular(
            lower.mT, self._whitened.double().mT, upper=True, left=False
        )
        return lower, rows.mT.to(self._dtype).contiguous()

    def _weighted(self) -> Tensor:
        return self._root[..., None] * self._kernel[:, None] * self._root[..., None, :]

    def _factor(self, strength: float) -> Tensor:
        """The Cholesky factor of kernel + strength / precision, scaled to allow zero precision."""
        shifted = self._weighted()
        shifted.diagonal(dim1=-2, dim2=-1).add_(strength)
        factor: Tensor = torch.linalg.cholesky(shifted)
        return factor


def _apply(symmetric: Tensor, vectors: Tensor) -> Tensor:
    """(tiles, channels or 1, k, k) times (tiles, channels, k)."""
    if symmetric.shape[1] == 1:
        return vectors @ symmetric[:, 0]
    return (vectors[..., None, :] @ symmetric)[..., 0, :]
