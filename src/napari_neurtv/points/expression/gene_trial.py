"""The trial of a gene model: some spots with part of their data held out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.points.expression import gene_factors
from napari_neurtv.points.expression.gene_factors import Spots
from napari_neurtv.points.expression.learning import Learnt
from napari_neurtv.points.expression.measurements import Split
from napari_neurtv.points.expression.neighbourhood import Neighbourhood
from napari_neurtv.points.places import Places
from napari_neurtv.points.progress import Work
from napari_neurtv.points.scores import Scores


class GeneTrial:
    """`learnt` has not seen the test data. `split` divides one of the `groups` of genes."""

    def __init__(
        self, learnt: Learnt, places: Places, groups: list[Array], split: Callable[[int], Split]
    ) -> None:
        self._learnt, self._places, self._groups, self._split = learnt, places, groups, split
        self._leading = split(0)
        self._alone = learnt.alone(self._leading.train)
        self.evidence = workers.submit(lambda: learnt.evidence(self._alone)).result()

    def errors(self, components: Array) -> Array:
        train = self._leading.train
        spots = self._learnt.given(train, components, self._alone)
        return self._leading.errors(self._learnt.groups[0].predictions(train, spots))

    def score(self, components: Array, scored: Array) -> Work[Scores]:
        learnt, neighbourhood = self._learnt, Neighbourhood(self._places)
        placed = learnt.given(self._leading.train, components, self._alone)
        yield 0.0
        alone = self._alone.scores
        has_data = np.broadcast_to(self._leading.train.seen.any(1, keepdims=True), alone.shape)
        by_section = self._places.section_means(alone, has_data)
        placeless = self._placeless(by_section)
        scored = scored & self._leading.hidden.seen.any(1) if len(self._groups) == 1 else scored
        scores = Scores(int(scored.sum()), sum(map(len, self._groups)))
        scores.has_pattern = neighbourhood.are_alike((alone - by_section) * has_data)
        for group, (genes, columns) in enumerate(zip(learnt.groups, self._groups, strict=True)):
            yield group / len(self._groups)
            split = self._split(group) if group else self._leading
            fit, without = (
                neighbourhood.with_totals(
                    genes.likelihood,
                    split.train,
                    genes.predictions(split.train, Spots(spots.scores) if group else spots),
                )
                for spots in (placed, placeless)
            )
            fit = neighbourhood.corrected(genes.likelihood, split.train, fit)
            predictions = fit, without, split.train.means()[None]
            scores.add(columns, *(split.hidden_errors(each)[scored] for each in predictions))
        return scores

    def _placeless(self, prior: Array) -> Spots:
        """Without positions a spot's section is still known, and gives its `prior`."""
        learnt, train = self._learnt, self._leading.train
        variances = np.maximum(learnt.variances - prior.var(0), learnt.own_variances)
        return gene_factors.infer(learnt.groups[0], train, prior, variances, self._alone, 2)
