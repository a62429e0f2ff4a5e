"""What the status line says about a layer, and about its solve."""

from __future__ import annotations

from collections.abc import Sequence

from napari_neurtv.problems import point_scores
from napari_neurtv.settings import SPECS, Settings, chosen_values
from napari_neurtv.widgets.results import Result


def set_by_hand(settings: Settings) -> str:
    """A sentence that lists the settings that are not the defaults; "" if all are."""
    chosen = chosen_values(settings)
    listed = ", ".join(f"{SPECS[name].label} = {value}" for name, value in chosen.items())
    return f"Still set by hand: {listed}." if chosen else ""


def describe(results: Sequence[Result], opening: str, requested: Settings) -> str:
    """The state of a solve, with the noise levels and warnings of all its results."""
    result = results[0]
    restoration, sentences = result.restoration, [opening]
    if result.is_complete:
        sentences += _warnings(results)
    elif result.is_settled:
        sentences.append("The result is incomplete.")
    if scores := point_scores.sentence(restoration):
        sentences.append(scores)
    if levels := [f"{x.restoration.noise_level:.3g}" for x in results if x.restoration.noise_level]:
        sentences.append(f"Noise level {', '.join(levels)}.")
    if requested.lam is not None:
        sentences.append("λ is set by hand.")
    if requested.sigma is not None or requested.gain is not None:
        sentences.append("The noise is set by hand.")
    if result.source.region is not None:
        sentences.append("Run applies this strength to everything.")
    return " ".join(sentences)


def _warnings(results: Sequence[Result]) -> list[str]:
    """Each once, with the layers that it is about unless that is all of them."""
    layers: dict[str, list[str]] = {}
    for each in results:
        for text in each.restoration.warnings:
            layers.setdefault(text.rstrip("."), []).append(each.source.name)
    return [
        f"Warning{f' for {_quoted(names)}' * (len(names) < len(results))}: {text}."
        for text, names in layers.items()
    ]


def _quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names))
