"""The checks of the `doctor` command. Each prints its findings, in a process of its own."""

from __future__ import annotations

import faulthandler
import sys
import time
from collections.abc import Iterator
from importlib import import_module

from napari_neurtv.cli.console import PROGRAM
from napari_neurtv.cli.doctor import DEVICE_LINE, FAILED
from napari_neurtv.tasks import TASKS, Task

# Torch is first, as in the commands. The others have compiled parts, which break most often.
_LIBRARIES = (
    "torch", "numpy", "scipy.linalg", "numba", "skimage.filters", "pandas", "h5py", "imagecodecs",
    "PIL.Image", "tifffile", "zarr", "dask.array", "anndata",
)  # fmt: skip
_GRID_SIDE, _POINTS_SIDE = 256, 96
_MOST_ERROR = 0.85


def _described(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{FAILED}: {type(error).__name__}: {first_line}"


def libraries() -> Iterator[str]:
    loaded = 0
    for name in _LIBRARIES:
        try:
            import_module(name)
            loaded += 1
        except Exception as error:
            yield f"{name} {_described(error)}"
    yield f"{loaded} of {len(_LIBRARIES)} load"


def viewer() -> Iterator[str]:
    from npe2 import PluginManager

    from napari_neurtv.cli.display import why_no_window

    reason = why_no_window()
    yield f"No window can open, as {reason}" if reason else "A window can open"
    plugins = PluginManager()
    plugins.discover()
    yield "napari finds the plugin" if PROGRAM in plugins else f"{FAILED}: napari lacks the plugin"
    if reason is None:
        # In napari's own order, Qt and then torch, which can fail on Windows.
        import_module("napari_neurtv.widgets.restore.dock")
        import_module("torch")
        yield "The dock loads, and torch after it"


def devices() -> Iterator[str]:
    import torch

    from napari_neurtv import workers
    from napari_neurtv.devices import present_devices

    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else None
    build = f"ROCm {torch.version.hip}" if torch.version.hip else build
    build = "Apple's GPU" if torch.backends.mps.is_built() else build
    yield f"torch {torch.__version__}, built for {build or 'the CPU only'}"
    yield f"{DEVICE_LINE}cpu: {torch.backends.cpu.get_cpu_capability()}, workers: {workers.count()}"
    for name in present_devices():
        if name == "mps":
            yield f"{DEVICE_LINE}mps: Apple's GPU"
        elif name.startswith("cuda:"):
            card = torch.cuda.get_device_properties(name)
            yield (
                f"{DEVICE_LINE}{name}: {card.name}, {card.total_memory / 2**30:.0f} GB, compute "
                f"capability {card.major}.{card.minor}"
            )


def tasks(device: str) -> Iterator[str]:
    for task in TASKS:
        try:
            outcome = _outcome(task, device)
        except Exception as error:
            outcome = _described(error)
        yield f"{task:<19}{outcome}"


def _outcome(task: Task, device: str) -> str:
    """The small trial is the one by which `auto` decides. It also warms up the timed one."""
    from napari_neurtv.device_trials import TOLERANCE, Trial
    from napari_neurtv.jobs import engine_for

    engine, errors, disagreements = engine_for(task), [], []
    side = _GRID_SIDE if TASKS[task].on_grid else _POINTS_SIDE
    for trial in (Trial.of(task), Trial.of(task, side)):
        started = time.perf_counter()
        restored = trial.solve(engine, device)
        seconds = time.perf_counter() - started
        errors.append(trial.error(restored))
        if device != "cpu":
            disagreements.append(trial.disagreement(restored, trial.solve(engine, "cpu")))
    text = f"{'x'.join(map(str, trial.truth.shape)):<11}{seconds:6.2f} s  error {errors[-1]:.2f}"
    if disagreements:
        text += f"  differs from the CPU by {max(disagreements):.3f}"
    is_sound = all(e < _MOST_ERROR for e in errors) and all(d <= TOLERANCE for d in disagreements)
    return f"{text}  {'ok' if is_sound else FAILED}"


def _main(check: str, *arguments: str) -> None:
    faulthandler.enable()  # so that a crash says where it was
    for line in globals()[check](*arguments):
        print(line, flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
