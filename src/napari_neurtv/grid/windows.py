"""A sample of bounded size from data that may be lazy and larger than memory."""

import math

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.layout import GridLayout, read
from napari_neurtv.problems.problem import GridProblem

_SAMPLE_PIXELS = 2**19
_SAMPLE_VALUES = 2**22


def sample_windows(problem: GridProblem, layout: GridLayout) -> tuple[Array, Array, Array]:
    """Windows (n, channels, rows, columns) in the last two spatial axes, spread over the data.

    Returns their values, where those are known, and their corners (n, 2).
    """
    plane_axes = layout.spatial_axes[-2:]
    budget = max(min(_SAMPLE_PIXELS, _SAMPLE_VALUES // layout.channels), 4096)
    sizes = {axis: layout.shape[axis] for axis in plane_axes}
    if math.prod(sizes.values()) > budget:
        side = max(math.isqrt(budget // 16), 64) if len(sizes) == 2 else budget // 16
        sizes = {axis: min(size, side) for axis, size in sizes.items()}
    steps = {a: sizes.get(a, 1) for a in range(len(layout.shape)) if a != layout.channel_axis}
    counts = [math.ceil(layout.shape[axis] / step) for axis, step in steps.items()]
    total = math.prod(counts)
    wanted = min(total, max(1, budget // math.prod(sizes.values())), 64)
    # The order is fixed, and windows with nothing known in them are passed over.
    order = np.random.default_rng(0).choice(total, min(total, 4096), replace=False)
    windows: list[tuple[Array, Array, list[int]]] = []
    for index in order:
        region = [slice(None)] * len(layout.shape)
        for (axis, step), i in zip(steps.items(), np.unravel_index(index, counts), strict=True):
            start = min(int(i) * step, layout.shape[axis] - step)
            region[axis] = slice(start, start + step)
        values, known = read(problem, layout, tuple(region))
        if known.any():
            shape = (layout.channels, -1, values.shape[-1])
            corner = [0, *(region[axis].start for axis in plane_axes)][-2:]
            windows.append((values.reshape(shape), known.reshape(shape), corner))
        if len(windows) == wanted:
            break
    if not windows:
        raise ValueError(
            "nothing is observed: every value is masked, NaN or infinite. "
            "Check that the mask is True where values are missing, not where they are known"
        )
    # `np.stack` would keep the channels interleaved, which slows every pass over one of them.
    values, known, corners = map(np.array, zip(*windows, strict=True))
    return values, known, corners
