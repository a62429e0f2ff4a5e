import numpy as np

from napari_neurtv.widgets import maps
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.results import LayerSet


def test_a_nearly_flat_strength_is_not_stretched_into_a_pattern(model, clean):
    layers, placement = LayerSet(model), Placement.of(model.add_image(clean))
    for values, limits in ((1 + clean / 100, [0.9, 1.1]), (2 * clean, [0.4, 1.6])):
        maps.show_image_map(layers, "α", values, placement)
        np.testing.assert_allclose(layers.get("α").contrast_limits, limits, rtol=1e-6)
