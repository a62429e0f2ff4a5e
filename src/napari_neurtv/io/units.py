"""Units of length and time, under the many names that files give them."""

from __future__ import annotations

from collections.abc import Sequence

# Symbol: its name in OME-Zarr, then other spellings.
_SPELLINGS = {
    "Å": ("angstrom", "å", "ångström", "\\u00c5"),
    "pm": ("picometer", "picometre"),
    "nm": ("nanometer", "nanometre"),
    "µm": ("micrometer", "micrometre", "micron", "um", "μm", "\\u00b5m"),
    "mm": ("millimeter", "millimetre"),
    "cm": ("centimeter", "centimetre"),
    "m": ("meter", "metre"),
    "km": ("kilometer", "kilometre"),
    "inch": ("inch", "inches", "in"),
    "ft": ("foot", "feet"),
    "fs": ("femtosecond",),
    "ps": ("picosecond", "psec"),
    "ns": ("nanosecond", "nsec"),
    "µs": ("microsecond", "us", "μs", "usec", "µsec", "μsec", "\\u00b5s", "\\u00b5sec"),
    "ms": ("millisecond", "msec"),
    "s": ("second", "sec"),
    "min": ("minute",),
    "h": ("hour", "hr"),
    "d": ("day",),
}
_METRES = {
    "pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3,
    "inch": 0.0254, "ft": 0.3048,
}  # fmt: skip
_MICRONS_PER_INCH = 25400
_FINEST_PRINT = 4800  # dots per inch


def unit_symbol(name: object) -> str | None:
    """The symbol of a unit, or None for pixels and for units that are not known here."""
    text = str(name).strip().lower()
    for symbol, (long_name, *others) in _SPELLINGS.items():
        if text in (symbol, long_name, *others) or text.removesuffix("s") in (long_name, *others):
            return symbol
    return None


def unit_name(symbol: str) -> str:
    return _SPELLINGS[symbol][0]


def is_length(symbol: str) -> bool:
    return symbol in _METRES


def suits_axis(symbol: str | None, letter: str) -> bool:
    """Whether an axis with this role can have the unit."""
    if symbol not in _SPELLINGS or letter not in "TZYX":
        return True
    return is_length(str(symbol)) != (letter == "T")


def unit_ratios(units: Sequence[str | None]) -> list[float]:
    """What to multiply lengths by to bring them to the last one's unit; 1 where that is unknown."""
    last = _METRES.get(units[-1] or "")
    return [_METRES[unit] / last if last and unit in _METRES else 1.0 for unit in units]


def microns_per_dot(dpi: float) -> float | None:
    """The pixel size that a resolution stands for, if it is too fine to be a print size."""
    return _MICRONS_PER_INCH / dpi if dpi > _FINEST_PRINT else None
