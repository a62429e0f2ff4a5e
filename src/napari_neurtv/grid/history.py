"""The losses of every batch, brought back from the device only when they are needed."""

from __future__ import annotations

import numpy as np
import torch

from napari_neurtv.arrays import Array
from napari_neurtv.core.solver import Step


class History:
    """Tensors are held only until their batch ends: thousands of them would fragment the heap."""

    def __init__(self) -> None:
        self._totals = np.zeros((0, 3))  # for each step: data term, penalty, values
        self._pending: dict[int, list[tuple[int, int, Step]]] = {}

    def add(self, batch: int, number: int, values: int, step: Step) -> None:
        """Note the `number`-th step of a batch that holds `values` values."""
        self._pending.setdefault(batch, []).append((number, values, step))

    def settle(self, batch: int) -> None:
        if not (entries := self._pending.pop(batch, None)):
            return
        numbers, values, steps = zip(*entries, strict=True)
        losses = torch.stack([torch.stack([step.data, step.penalty]) for step in steps]).to("cpu")
        if numbers[-1] >= len(self._totals):
            self._totals = np.pad(self._totals, ((0, numbers[-1] + 1 - len(self._totals)), (0, 0)))
        self._totals[list(numbers)] += np.column_stack([losses.numpy(), values])

    def per_value(self) -> dict[str, Array]:
        """Each term at each step, over the batches that have reached it."""
        for batch in list(self._pending):
            self.settle(batch)
        data, penalty, values = self._totals.T
        return {"data": data / values, "penalty": penalty / values}
