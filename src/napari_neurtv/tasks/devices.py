"""Choosing the torch device."""

from __future__ import annotations

import torch


def resolve_device(name: str) -> str:
    """The device that the setting `name` stands for on this computer."""
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    present = ["cuda", *(f"cuda:{i}" for i in range(gpus))] if gpus else []
    present += ["mps", "cpu"] if torch.backends.mps.is_available() else ["cpu"]
    if name == "auto":
        return present[0]
    if name not in present:
        raise ValueError(
            f"device {name!r} is not available on this computer or in this build of torch: "
            f"use 'auto' or one of {', '.join(present)}"
        )
    return name


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a GPU ran out of memory. MPS reports that as a plain RuntimeError."""
    return isinstance(error, torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and "out of memory" in str(error)
    )
