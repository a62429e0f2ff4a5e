"""The Device setting, which the Restore dock shows and both docks obey."""

from __future__ import annotations

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from napari.components import ViewerModel

from napari_neurtv.settings import Settings

_CHOSEN: WeakKeyDictionary[ViewerModel, str] = WeakKeyDictionary()


def share_device(viewer: ViewerModel, control: Any) -> None:
    """Let `control` choose the viewer's device. The choice outlasts the control."""
    _CHOSEN[viewer] = control.value
    control.changed.connect(partial(_CHOSEN.__setitem__, viewer))


def chosen_device(viewer: ViewerModel) -> str:
    return _CHOSEN.get(viewer, Settings().device)
