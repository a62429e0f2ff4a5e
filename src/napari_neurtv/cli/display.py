"""Whether a window can be opened here."""

from __future__ import annotations

import os
import subprocess
import sys

_NO_BINDING = 3
_PROBE = f"""
import sys
try:
    from qtpy.QtGui import QGuiApplication
except ImportError as error:
    sys.exit({_NO_BINDING} if "bindings" in str(error) else 1)
application = QGuiApplication([])
sys.exit(application.platformName() in ("offscreen", "minimal"))
"""


def why_no_window() -> str | None:
    """None if the viewer can start. Qt aborts when it cannot, so another process tries first."""
    needs_server = sys.platform not in ("win32", "darwin")
    if needs_server and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return "there is no display"
    code = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode
    if code == _NO_BINDING:
        return "Qt is not installed (pip install 'napari-neurtv[all]')"
    return "Qt cannot use this display, or lacks its system libraries" if code else None
