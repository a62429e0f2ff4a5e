"""The space-variant weights, carried from the patches' sites to the points."""

from __future__ import annotations

import numpy as np
import torch

from napari_neurtv.arrays import Array
from napari_neurtv.core.adaptive_weights import LocalWeights, Rule, angle_maps, doubled_direction
from napari_neurtv.core.point_terms import gaussian_means
from napari_neurtv.points.blend import Rows
from napari_neurtv.points.cover import Cover

_RADIUS = 0.3
_SQUARINGS = 8


class WeightMaps:
    """Each point takes its weights from its `owner`, the patch with the largest share there."""

    def __init__(self, cover: Cover, positions: Array, owner: Array) -> None:
        order = np.argsort(owner, kind="stable")
        self._rows = Rows(cover, positions, owner[order], order)
        self._frames = torch.from_numpy(cover.frames).float()
        # α, θ, a, anisotropy and the normal, which start out isotropic.
        isotropic = np.array([1, 0, 1, 0, *np.eye(positions.shape[1])[-2]], np.float32)
        self._table = np.tile(isotropic, (len(owner), 1))

    def read(self, patches: slice, sites: torch.Tensor, weights: LocalWeights, rule: Rule) -> None:
        """Take over the weights of a batch of patches, given at its `sites`."""
        entries = [entry for row in weights.structure for entry in row]
        on_sites, ndim = torch.cat([weights.alpha, *entries], 1).cpu(), sites.shape[-1]
        sites = sites.cpu().expand(len(on_sites), -1, -1)
        for rows, local in self._rows.passes(patches):
            patch = torch.from_numpy(self._rows.patch[rows])
            index = patch - patches.start
            means = (on_sites[index] @ gaussian_means(sites[index], local, _RADIUS)).mT
            frames = self._frames[patch, None]
            structure = frames @ torch.unflatten(means[..., 1:], -1, (ndim, ndim)) @ frames.mT
            matrix = [row.unbind(-1) for row in structure.unbind(-2)]
            angles = angle_maps(*doubled_direction(matrix, rule), rule)
            table = torch.cat(
                [torch.stack([means[..., 0], *angles], -1), _leading_axis(structure)], -1
            )
            point = self._rows.point[rows]
            self._table[point[point >= 0]] = table.numpy()[point >= 0]

    def arrays(self) -> dict[str, Array]:
        """Copies, under the names they have in a `Restoration`."""
        alpha, theta, a, anisotropy = self._table[:, :4].T.copy()
        maps = {"alpha": alpha / alpha.mean(), "theta": theta, "a": a, "anisotropy": anisotropy}
        return maps | {"normals": self._table[:, 4:].copy()}


def _leading_axis(structure: torch.Tensor) -> torch.Tensor:
    """The unit eigenvector of the largest eigenvalue, by repeated squaring: faster than eigh."""
    ndim = structure.shape[-1]
    power = (structure + 1e-12 * torch.eye(ndim)).flatten(0, -3).permute(1, 2, 0).contiguous()
    for _ in range(_SQUARINGS):
        power = power / power.diagonal().sum(-1)
        power = (power[:, :, None] * power).sum(1)
    longest = power.diagonal().argmax(-1)
    axis = power[:, longest, torch.arange(len(longest))].T
    return torch.nn.functional.normalize(axis, dim=1).view(structure.shape[:-1])
