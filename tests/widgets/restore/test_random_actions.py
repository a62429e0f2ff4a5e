"""A seeded run of random actions, after each of which the dock must still tell the truth."""

import logging
import random

import numpy as np
import pytest

from napari_neurtv.widgets.inputs import full_resolution
from napari_neurtv.widgets.results import OUTPUTS, RESULTS
from napari_neurtv.widgets.solving import State

NUM_ACTIONS = 120


def openers(viewer, noisy):
    small, points = noisy[:20, :24], np.random.default_rng(0).uniform(0, 20, (60, 2))
    bands = {"wavelengths": [400, 500, 600, 700]}
    return [
        lambda: viewer.add_image(small.copy()),
        lambda: viewer.add_image([small.copy(), small[::2, ::2]], blending="additive"),
        lambda: viewer.add_image(np.stack([small, 1 - small]), channel_axis=0),
        lambda: viewer.add_image(np.stack([small] * 4), metadata=dict(bands), rgb=False),
        lambda: viewer.add_image(np.stack([small] * 3), metadata={"axes": "TYX"}, opacity=0.7),
        lambda: viewer.add_points(points, features={"mass": points[:, 0]}, size=1),
    ]


def actions(viewer, dock, choose, noisy):
    comparison, panel = dock.comparison, dock.source.image
    buttons = [
        *[dock.run_button, dock.preview_button, comparison.before, comparison.wipe] * 2,
        *(dock.pause_button, dock.stop_button, comparison.beside, comparison.keep),
        *(dock.quality.residual, dock.spectrum.composite, dock.fit.resample, dock.sweep.start),
    ]

    def on_a_layer(act):
        return lambda: viewer.layers and act(choose(viewer.layers))

    def pick(box):
        if box.isEnabled() and box.count():
            box.setCurrentIndex(choose(range(box.count())))

    return [
        *(button.native.click for button in buttons),
        *[lambda: choose(openers(viewer, noisy))()] * 2,
        *[on_a_layer(viewer.layers.remove)] * 2,
        on_a_layer(lambda layer: setattr(layer, "visible", not layer.visible)),
        on_a_layer(viewer.layers.selection.add),
        viewer.layers.select_all,
        lambda: pick(dock.source.layer),
        lambda: pick(dock.source.task.native),
        lambda: panel.roles and pick(choose(panel.roles).native),
        lambda: choose([panel.movie, panel.volume]).native.click(),
        lambda: dock.settings.strength.slider.setValue(choose(range(-200, 0))),
        lambda: comparison.line.setValue(choose(range(comparison.line.maximum() + 1))),
        lambda: dock.tabs.setCurrentIndex(choose(range(4))),
        lambda: setattr(viewer.dims, "ndisplay", choose([2, 2, 3])),
    ]


@pytest.mark.parametrize("seed", [0])
def test_random_actions(model, dock, settle, qtbot, caplog, noisy, seed):
    generator, sources = random.Random(seed), {}
    dock.settings.set("max_num_iter", 3)
    generator.choice(openers(model, noisy))()
    choices = actions(model, dock, generator.choice, noisy)
    for _ in range(NUM_ACTIONS):
        generator.choice(choices)()
        settle(dock) if generator.random() < 0.6 else qtbot.wait(1)
        assert not [x for x in caplog.records if x.levelno >= logging.ERROR], dock.status.text
        assert dock.stop_button.enabled == (dock.runner.state is not State.IDLE)
        for layer in model.layers:
            if layer not in OUTPUTS:
                values = np.array(full_resolution(layer))
                np.testing.assert_array_equal(values, sources.setdefault(layer, values))
            elif layer in RESULTS and dock.runner.state is State.IDLE:
                assert ("(incomplete)" in layer.name) == ("incomplete" in layer.metadata["neurtv"])
    settle(dock)
