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
    """The state of a solve, with the figures of the first result and the warnings of all."""
    result = results[0]
    restoration, sentences = result.restoration, [opening]
    if result.is_complete:
        for each in results:
            name = f"{each.source.name}: " * (len(results) > 1)
            sentences += [f"Warning: {name}{_as_sentence(x)}" for x in each.restoration.warnings]
    elif result.is_settled:
        sentences.append("The result is incomplete.")
    if scores := point_scores.sentence(restoration):
        sentences.append(scores)
    if levels := [f"{x.restoration.noise_level:.3g}" for x in results if x.restoration.noise_level]:
        sentences.append(f"Noise level {', '.join(levels)}.")
    if requested.lam is not None:
        sentences.append("λ is set by hand.")
    if result.source.region is not None:
        sentences.append("Run applies this strength to everything.")
    return " ".join(sentences)


def _as_sentence(text: str) -> str:
    return text.rstrip(".") + "."
