"""Genes: how well restored counts predict other molecules, and how their clusters match layers.

    python benchmarks/genes.py --data DIR

DIR holds spots/xenium_breast.h5ad, visium_dlpfc151510.h5ad and starmap_mpfc_BZ5.h5ad. The last two
have their authors' layers in obs["layer"]. Prints a table in Markdown.

Prediction: half of the molecules are restored. The score is the share of the other half's Poisson
deviance that is explained, beyond each cell's depth times each gene's share. Pooling gets the best
of its settings for each section, by that same score.

Layers: all molecules are restored, normalised by depth and logged. k-means on 15 principal
components makes as many clusters as there are layers. The score is the adjusted Rand index, as the
mean of 10 starts. Pooling gets the best of its settings by this score too.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree
from scipy.special import comb, xlogy

from napari_neurtv import restore_expression

SECTIONS = {
    "Xenium breast": "xenium_breast",
    "Visium DLPFC": "visium_dlpfc151510",
    "STARmap cortex": "starmap_mpfc_BZ5",
}
COMPONENTS, STARTS = 15, 10
NEIGHBOURS, OWN_SHARES = (6, 20, 60, 200), (0.0, 0.1, 0.3, 0.6, 0.9)
METHODS = (
    "Measured counts",
    "Pooling in space",
    "Pooling in expression",
    "NeurTV, `restored`",
    "NeurTV, the field alone",
)


def components(counts: np.ndarray) -> np.ndarray:
    depth = counts.sum(1, keepdims=True)
    levels = np.log1p(counts * np.median(depth) / np.maximum(depth, 1e-9))
    levels -= levels.mean(0)
    return levels @ np.linalg.eigh(levels.T @ levels)[1][:, -COMPONENTS:]


def pooled(space: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    """The neighbours' summed counts at each cell's own depth, mixed with its own counts."""
    nearest = KDTree(space).query(space, max(NEIGHBOURS) + 1)[1][:, 1:]
    for count in NEIGHBOURS:
        starts = np.arange(len(counts) + 1) * count
        entries = np.ones(starts[-1]), nearest[:, :count].ravel(), starts
        sums = scipy.sparse.csr_array(entries, (len(counts),) * 2) @ counts
        others = sums * counts.sum(1, keepdims=True) / sums.sum(1, keepdims=True)
        yield from (own * counts + (1 - own) * others for own in OWN_SHARES)


def estimates(positions: np.ndarray, counts: np.ndarray) -> list[Iterable[np.ndarray]]:
    """For each of `METHODS`, its estimate under each of its settings."""
    result = restore_expression(positions, counts, device="cpu")
    pools = pooled(positions, counts), pooled(components(counts), counts)
    return [[counts], *pools, [result.restored], [result.field.sample(positions)]]


def explained(estimate: np.ndarray, seen: np.ndarray, other: np.ndarray) -> float:
    null = np.outer(seen.sum(1), seen.sum(0)) / seen.sum()

    def deviance(means: np.ndarray) -> float:
        means = np.maximum(means, 1e-3)
        return float((xlogy(other, other / means) - other + means).sum())

    # A trace of the null model keeps a predicted zero from deciding the score.
    return 1 - deviance(0.99 * estimate + 0.01 * null) / deviance(null)


def adjusted_rand_index(first: np.ndarray, second: np.ndarray) -> float:
    table = pd.crosstab(first, second).to_numpy()
    both, rows, columns = (comb(each, 2).sum() for each in (table, table.sum(1), table.sum(0)))
    by_chance = rows * columns / comb(len(first), 2)
    return float((both - by_chance) / ((rows + columns) / 2 - by_chance))


def layer_match(estimate: np.ndarray, layers: np.ndarray) -> float:
    """`layers` is -1 where a spot has no label."""
    space, labelled = components(estimate), layers >= 0
    starts = (kmeans2(space, layers.max() + 1, 20, minit="++", seed=s)[1] for s in range(STARTS))
    return float(np.mean([adjusted_rand_index(x[labelled], layers[labelled]) for x in starts]))


def section_scores(path: Path) -> Iterator[tuple[str, list[float]]]:
    """For each kind of score, a figure for each method."""
    section = anndata.read_h5ad(path)
    counts = section.X.toarray().astype(int)
    half = np.random.default_rng(0).binomial(counts, 0.5)
    kept = half.any(1)
    positions, counts, half = np.asarray(section.obsm["spatial"])[kept], counts[kept], half[kept]

    def best(data: np.ndarray, score: Callable[[np.ndarray], float]) -> list[float]:
        return [max(map(score, each)) for each in estimates(positions, data.astype(float))]

    yield "prediction", best(half, lambda estimate: explained(estimate, half, counts - half))
    if "layer" in section.obs:
        names = section.obs["layer"].astype(object).replace(["nan", "NA", ""], None)
        layers = pd.factorize(names)[0][kept]
        yield "layers", best(counts, lambda estimate: layer_match(estimate, layers))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="DIR", required=True)
    folder = parser.parse_args().data
    print(f"| Section | Score | {' | '.join(METHODS)} |\n|{'---|' * (len(METHODS) + 2)}")
    for title, name in SECTIONS.items():
        for kind, scores in section_scores(folder / f"spots/{name}.h5ad"):
            print(f"| {title} | {kind} | {' | '.join(f'{x:.3f}' for x in scores)} |", flush=True)


if __name__ == "__main__":
    main()
