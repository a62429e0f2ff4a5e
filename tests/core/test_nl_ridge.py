import pytest
import torch

from napari_neurtv.core import nl_ridge
from napari_neurtv.core.patches import Patches

CPU = torch.device("cpu")
# Shape; the size, stride and search of the patches; members.
GEOMETRIES = [
    ((2, 20, 45), (6, 6), (5, 5), (32, 32), 32),
    ((1, 41, 20), (12, 12), (8, 8), (32, 32), 32),
    ((3, 30, 30), (10, 10), (7, 7), (23, 23), 24),
    ((9, 21, 24), (4, 8, 8), (3, 6, 6), (7, 15, 15), 32),
    ((3, 5, 20, 22), (1, 2, 6, 6), (1, 2, 5, 5), (7, 3, 7, 7), 32),
]


@pytest.fixture(params=GEOMETRIES, ids=lambda each: "x".join(map(str, each[1])))
def case(request):
    *geometry, members = request.param
    patches = Patches.of(*geometry, CPU)
    pilot = torch.randn(2, *patches.shape, generator=torch.Generator().manual_seed(0))
    return pilot.cumsum(-1) / 5, patches, members


def test_the_references_cover_every_pixel(case):
    pilot, patches, _ = case
    covered = (patches.references[:, None] + patches.pixels.flatten()).unique()
    assert torch.equal(covered, torch.arange(pilot[0].numel()))


@pytest.mark.parametrize("match", [nl_ridge.match_compiled, nl_ridge.match_in_torch])
def test_groups_are_the_nearest_patches_in_the_window(case, match):
    pilot, patches, members = case
    features, offsets = nl_ridge.describe(pilot, patches)
    groups = match(features, offsets, patches, members)
    candidates = patches.windows[:, None] + patches.candidates.flatten()

    def distances(corners):
        own = features[patches.references[:, None, None] + offsets]
        return (features[corners[..., None] + offsets] - own).square().sum(2)

    assert torch.equal(groups[:, 0], patches.references)
    assert (groups[..., None] == candidates[:, None]).any(2).all()
    assert (groups.sort(1).values.diff() > 0).all()
    nearest = distances(candidates).sort(1).values[:, :members]
    torch.testing.assert_close(distances(groups), nearest, rtol=1e-3, atol=0)


def test_a_flat_picture_gives_whole_groups_and_stays_flat(case):
    pilot, patches, members = case
    flat = torch.full_like(pilot, 0.3)
    groups = nl_ridge.find_groups(flat, patches, members)
    assert (groups.sort(1).values.diff() > 0).all()
    torch.testing.assert_close(nl_ridge.rebuild(flat, flat, 0 * flat, groups, patches), flat)


@pytest.mark.parametrize("is_correlated", [False, True])
def test_the_compiled_rebuild_equals_the_torch_form(case, is_correlated):
    pilot, patches, members = case
    random = torch.Generator().manual_seed(1)
    noisy = pilot + 0.3 * torch.randn(pilot.shape, generator=random)
    groups = nl_ridge.find_groups(pilot, patches, members)
    variance = 0.1 * torch.rand(pilot.shape, generator=random).cumsum(-2) / pilot.shape[-2]
    power = torch.linspace(2, 0.2, 40)[:, None] ** torch.tensor([1, 2]).view(2, 1, 1)
    correlation = nl_ridge.autocorrelation(power.expand(2, 40, 40), 32) if is_correlated else None
    arguments = pilot, noisy, 0.01 + variance, groups, patches, correlation
    compiled, plain = nl_ridge.rebuild_compiled(*arguments), nl_ridge.rebuild_in_torch(*arguments)
    torch.testing.assert_close(compiled, plain, rtol=0, atol=1e-3)


def test_the_inverses_of_small_matrices():
    factors = torch.randn(
        7, 12, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    matrices = factors @ factors.mT
    torch.testing.assert_close(nl_ridge.invert_positive(matrices), matrices.inverse())


def test_rebuilding_keeps_a_repeating_pattern_and_drops_its_noise():
    random = torch.Generator().manual_seed(0)
    pattern = torch.randn(4, 4, generator=random).repeat(1, 1, 12, 12)
    noisy = pattern + 0.5 * torch.randn(pattern.shape, generator=random)
    patches = Patches.of((1, 48, 48), (8, 8), (5, 5), (21, 21), CPU)
    groups = nl_ridge.find_groups(pattern, patches, 32)
    rebuilt = nl_ridge.rebuild(pattern, noisy, torch.full_like(noisy, 0.25), groups, patches)
    assert (rebuilt - pattern).std() < 0.3 * 0.5


def test_a_gpu_takes_all_tiles_and_channels_in_the_same_operations_and_uploads_nothing():
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            tensors = [each for each in (*arguments, result) if isinstance(each, torch.Tensor)]
            devices.append({each.device.type for each in tensors if each.ndim})
            return result

    counts = []
    for tiles, channels in ((1, 3), (4, 6)):
        pilot, devices = torch.empty(channels, tiles, 64, 64, device="meta"), []
        patches = Patches(pilot.shape[1:], (1, 6, 6), (1, 5, 5), (1, 23, 23), pilot.device)
        with Counting():
            nl_ridge.rebuild(pilot, pilot, pilot, nl_ridge.find_groups(pilot, patches, 24), patches)
        assert set().union(*devices) == {"meta"}
        counts.append(len(devices))
    assert counts[0] == counts[1] < 600
