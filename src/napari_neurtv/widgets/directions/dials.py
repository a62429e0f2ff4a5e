"""The rose histogram and the colour key, each inside a ring of angles."""

from __future__ import annotations

import math

from qtpy.QtCore import QPointF, QRectF, QSize, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import QWidget

from napari_neurtv.analysis.orientation import Rose, colour_key

_KEY_SIDE = 192
_LABEL_ROOM = 20
_SIXTEENTHS = 16  # Qt's unit for arcs


class _Dial(QWidget):
    def __init__(self, tooltip: str) -> None:
        super().__init__()
        self.setToolTip(tooltip)
        self.setMinimumSize(140, 140)

    def sizeHint(self) -> QSize:
        return QSize(150, 150)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        radius = min(self.width(), self.height()) / 2 - _LABEL_ROOM
        ink = self.palette().windowText().color()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.translate(self.width() / 2, self.height() / 2)
            self._paint_face(painter, radius, ink)
            painter.setBrush(Qt.BrushStyle.NoBrush)
            painter.setPen(QColor(128, 128, 128))
            painter.drawEllipse(_square(radius))
            painter.setPen(ink)
            for angle in (0, 45, 90, 135):
                painter.drawLine(_at(angle, radius - 3), _at(angle, radius))
                box = _square(_LABEL_ROOM).translated(
                    _at(angle, radius + (16 if angle % 90 else 11))
                )
                painter.drawText(box, Qt.AlignmentFlag.AlignCenter, f"{angle}°")

    def _paint_face(self, painter: QPainter, radius: float, ink: QColor) -> None:
        raise NotImplementedError


def _square(radius: float) -> QRectF:
    return QRectF(-radius, -radius, 2 * radius, 2 * radius)


def _at(angle: float, radius: float) -> QPointF:
    return QPointF(math.cos(math.radians(angle)), -math.sin(math.radians(angle))) * radius


class RoseDial(_Dial):
    def __init__(self) -> None:
        super().__init__(
            "Each petal's area is the share of that orientation. The line is the mean."
        )
        self._rose: Rose | None = None

    def set_rose(self, rose: Rose | None) -> None:
        self._rose = rose
        self.update()

    def _paint_face(self, painter: QPainter, radius: float, ink: QColor) -> None:
        rose = self._rose
        if rose is None or not rose.shares.any():
            return
        span = 180 / len(rose.centres)
        painter.setPen(Qt.PenStyle.NoPen)
        for centre, share in zip(rose.centres, rose.shares / rose.shares.max(), strict=True):
            painter.setBrush(QColor.fromHsvF(centre / 180, 0.85, 0.9))
            for start in (centre - span / 2, centre - span / 2 + 180):
                arc = round(start * _SIXTEENTHS), round(span * _SIXTEENTHS)
                painter.drawPie(_square(radius * math.sqrt(share)), *arc)
        if not math.isnan(rose.mean):
            painter.setPen(QPen(ink, 1.5))
            painter.drawLine(_at(rose.mean, -radius), _at(rose.mean, radius))


class ColourKey(_Dial):
    def __init__(self) -> None:
        super().__init__(
            "Hue is orientation. Saturation is coherency: 0 at the centre, 1 at the rim."
        )
        pixels = colour_key(_KEY_SIDE).tobytes()
        self._disc = QImage(pixels, _KEY_SIDE, _KEY_SIDE, QImage.Format.Format_RGBA8888).copy()

    def _paint_face(self, painter: QPainter, radius: float, ink: QColor) -> None:
        painter.drawImage(_square(radius), self._disc)
