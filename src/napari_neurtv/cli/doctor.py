"""The `doctor` command: a report on the installation, to paste into a bug report.

Only the standard library is loaded here. Each check has its own process, since a broken library
or driver can end one, or hang it, with no exception.
"""

from __future__ import annotations

import os
import platform
import re
import shutil
import subprocess
import sys
import textwrap
from importlib import metadata
from pathlib import Path

from napari_neurtv.cli.console import PROGRAM

FAILED = "FAILED"
DEVICE_LINE = "Device "
_PATIENCE = 600  # seconds for one check
_MOST_LINES, _LONGEST_LINE = 12, 200
_ALSO_LISTED = ("llvmlite", "npe2", "vispy", "pyqt5", "pyqt6", "pyside6")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_VARIABLES = (*_THREAD_LIMITS, "CUDA_VISIBLE_DEVICES", "PYTORCH_ENABLE_MPS_FALLBACK")
_CUDA_BUILD = (
    "To use an NVIDIA card, update its driver, run 'python -m pip uninstall torch', and then run "
    "the command that https://pytorch.org/get-started/locally/ gives for CUDA. Cards below compute "
    "capability 7.5, such as the GTX 10 series, need the CUDA 12.6 build of torch 2.14 or earlier."
)


def run(_: object = None) -> int:
    """The exit code is 1 if any check failed. To have no GPU or no display is not a failure."""
    _say(f"{PROGRAM} {_version(PROGRAM)}, Python {platform.python_version()}")
    _say(f"{platform.platform()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in filter(os.environ.__contains__, _VARIABLES):
        _say(f"{name}={os.environ[name]}")
    _say(_wrapped(_packages()))
    lines = _check("Libraries", "libraries") + _check("Viewer", "viewer")
    found = _check("Devices", "devices")
    if driver := _nvidia_driver():
        _say(f"  nvidia-smi: {driver}")
    devices = re.findall(rf"^{DEVICE_LINE}(\S+):", "\n".join(found), re.MULTILINE)
    by_device = {name: _check(f"Tasks on {name}", "tasks", name) for name in devices}
    working = [name for name, said in by_device.items() if not _has_failed(said)]
    _say("")
    _say(_wrapped(_advice(devices, working)))
    return int(_has_failed(lines + found) or working != devices)


def _say(text: str) -> None:
    """Reports are posted in public, so the user's folder is not named."""
    home = os.path.expanduser("~")  # noqa: PTH111, as Path.home raises where there is none
    print(text.replace(home, "~") if Path(home).name else text, flush=True)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


def _has_failed(lines: list[str]) -> bool:
    return any(FAILED in line for line in lines)


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _packages() -> str:
    """Those that are required, and those of the extras that are installed."""
    declared = (metadata.requires(PROGRAM) if _version(PROGRAM) else None) or []
    tools = re.compile(r"extra == .(test|lint|benchmark)")
    is_required = dict.fromkeys(_ALSO_LISTED, False) | {
        re.split(r"[^\w.-]", line)[0].lower(): "extra ==" not in line
        for line in declared
        if not tools.search(line)
    }
    versions = {name: _version(name) for name in sorted(is_required)}
    return ", ".join(
        f"{name}=={version}" if version else f"{name} (missing)"
        for name, version in versions.items()
        if version or is_required[name]
    )


def _check(title: str, *arguments: str) -> list[str]:
    """Run one of `doctor_checks`, and print what it said and how it ended."""
    _say(f"\n{title}")
    # With -P, a file in the current folder cannot pass for a library.
    command = [sys.executable, "-P", "-X", "utf8", "-m", f"{__name__}_checks", *arguments]
    try:
        ended = subprocess.run(command, capture_output=True, timeout=_PATIENCE)
        output, errors = ended.stdout, ended.stderr
        fault = f"the check ended with code {ended.returncode}" if ended.returncode else None
    except subprocess.TimeoutExpired as late:
        output, errors = late.stdout or b"", late.stderr or b""
        fault = f"the check did not end within {_PATIENCE} s"
    lines = output.decode(errors="replace").splitlines() + [f"{FAILED}: {fault}"] * bool(fault)
    complaints = errors.decode(errors="replace").strip().splitlines()
    if len(complaints) > _MOST_LINES:  # a crash names its cause first, and a traceback last
        complaints[_MOST_LINES // 2 : -_MOST_LINES // 2] = ["..."]
    for line in lines + [f"| {line[:_LONGEST_LINE]}" for line in complaints]:
        _say(f"  {line}")
    return lines


def _nvidia_driver() -> str | None:
    """The cards as the driver sees them, even if this build of torch cannot."""
    if (program := shutil.which("nvidia-smi")) is None:
        return None
    command = [program, "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        ended = subprocess.run(command, capture_output=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return "; ".join((ended.stdout + ended.stderr).decode(errors="replace").strip().splitlines())


def _advice(devices: list[str], working: list[str]) -> str:
    gpus = [name for name in devices if name != "cpu"]
    if "cpu" not in working:
        return (
            f"Nothing can be relied on until the failures above are mended. Install {PROGRAM} in "
            "a new environment; if they remain, send this report."
        )
    if gpus and gpus[0] in working:
        return f"Device 'auto' uses {gpus[0]}. If the CPU was faster above, choose device 'cpu'."
    if sys.platform == "darwin":
        how = "Apple's GPU needs an Apple silicon Mac, an arm64 Python, and a recent macOS."
    else:
        how = "pip's torch for Windows has no GPU support. " * (sys.platform == "win32")
        how += _CUDA_BUILD
    if gpus:
        return f"The CPU works. Device 'auto' uses it wherever {gpus[0]} fails. {how}"
    return f"The CPU works, and no GPU is needed. {how}"
