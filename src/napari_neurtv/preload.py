"""Loading the engine on a thread without freezing the others."""

from __future__ import annotations

import ctypes
import os
import sys
from functools import cache
from importlib import util
from pathlib import Path


@cache
def load_engine() -> None:
    """Import torch and the solver, and load the compiled kernels, so that no solve waits for them.

    The first time on a computer they are compiled, in the order in which a solve needs them.
    """
    if "torch" not in sys.modules:
        _map_torch_libraries()
    from napari_neurtv.device_trials import Trial
    from napari_neurtv.grid.job import GridJob
    from napari_neurtv.points.job import PointJob

    Trial.of("denoise").solve(GridJob, "cpu")
    Trial.of("restore_points").solve(PointJob, "cpu")


def _map_torch_libraries() -> None:
    """Python holds the GIL while it maps a library; calling dlopen through ctypes does not.

    These are torch's two large libraries, in torch's own order. If one fails to load here,
    the import that follows loads it or says why it cannot.
    """
    spec = util.find_spec("torch")
    if sys.platform != "linux" or spec is None or spec.origin is None:
        return
    dlopen = getattr(ctypes.CDLL(None), "dlopen", None)
    if dlopen is not None:
        dlopen.restype = ctypes.c_void_p
        folder = Path(spec.origin).parent / "lib"
        if dlopen(bytes(folder / "libtorch_global_deps.so"), os.RTLD_NOW | os.RTLD_GLOBAL):
            dlopen(bytes(folder / "libtorch.so"), os.RTLD_NOW)
