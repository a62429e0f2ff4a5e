"""Choosing the torch device."""

from __future__ import annotations

import torch


def present_devices() -> list[str]:
    """The names that torch accepts here, the one to prefer first. A GPU may still fail in use."""
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    present = ["cuda", *(f"cuda:{i}" for i in range(gpus))] if gpus else []
    return present + (["mps", "cpu"] if torch.backends.mps.is_available() else ["cpu"])


def resolve_device(name: str) -> str:
    """The device that the setting `name` stands for on this computer."""
    if name == "cpu":  # the way out of a broken driver must not ask the driver
        return name
    present = present_devices()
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
