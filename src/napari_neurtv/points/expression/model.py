"""The model of `restore_expression`: genes are mixtures of a few factors.

A spot's factors are the spatial field there plus a part of the spot's own, such as its cell type
and its depth, which is estimated from its genes. The factors are learnt on a sample of the spots,
and the rest of the table is read a block at a time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.points import crew
from napari_neurtv.points.cover import compact_groups
from napari_neurtv.points.evidence import Decoder, Estimate, Evidence, HeldOut
from napari_neurtv.points.expression import gene_factors, learning, lone_values
from napari_neurtv.points.expression.gene_factors import Factors, Spots
from napari_neurtv.points.expression.gene_trial import GeneTrial
from napari_neurtv.points.expression.learning import Learnt
from napari_neurtv.points.expression.likelihoods import TINY, Block
from napari_neurtv.points.expression.measurements import Measurements, Split
from napari_neurtv.points.expression.neighbourhood import Neighbourhood
from napari_neurtv.points.places import Places
from napari_neurtv.points.progress import Work, completed, slices, within
from napari_neurtv.points.table import VALUES_PER_BLOCK, Table
from napari_neurtv.settings import Settings

_HIGHEST_RANK = 128
_MOST_LEARNING_SPOTS, _SPOTS_PER_GROUP = 8192, 64
_USUAL_COMPONENTS, _MOST_COUPLINGS = 8, 8_000_000  # each spot keeps components² numbers
_SPOTS_PER_BLOCK = 1024
_FEWEST_GENES_PER_BLOCK = 8
_MOST_LIVE_VALUES = 2**18  # a larger table is not estimated again for each frame


@dataclass(frozen=True, eq=False)
class _Prepared:
    components: Array
    denoise: bool
    restored: Array

    def is_for(self, components: Array, *, denoise: bool) -> bool:
        return denoise == self.denoise and np.array_equal(components, self.components)


class ExpressionModel:
    """Learns factors from the most variable genes, and then every gene's loadings on them."""

    def __init__(self, places: Places, table: Table, settings: Settings) -> None:
        counts, dropouts = settings.expression_kind == "counts", settings.zeros == "dropouts"
        self._measured = table
        self._lone = lone = lone_values.find(places, table, counts=counts, dropouts=dropouts)
        table = table.with_values(lone.rows, lone.columns, lone.medians)
        self._data = data = Measurements(table, counts=counts, dropouts=dropouts)
        self.known, self.unknown = data.known, data.unknown
        self._places, self._seed = places.take(self.known), settings.seed
        self._asked_rank = settings.rank and min(settings.rank, len(data.groups[0]))
        self.rank = self._asked_rank or 1
        if self.rank > _HIGHEST_RANK:
            raise ValueError(
                f"rank={settings.rank} is too high: each spot needs a rank × rank matrix, so use "
                f"at most {_HIGHEST_RANK}"
            )
        self._learnt: Learnt | None = None
        self._prepared: _Prepared | None = None
        self._first_picture: Array | None = None
        nothing = np.zeros((len(self.known), 1), np.float32)
        self.evidence = Evidence(nothing, nothing, nothing)
        self.decoder = Decoder(np.zeros((1, table.shape[1])), data.offset, data.low, data.high)

    def learn(self) -> Work[None]:
        if self._learnt is not None:
            return
        yield 0.0
        data, rows = self._data, self._learning_rows
        rings = Neighbourhood(self._places.take(rows)).rings()
        split, ceiling = data.split(rows, 0, self._seed), data.ceiling[data.groups[0]]
        choice = learning.choose_rank(split, ceiling, rings, self._asked_rank)
        trial = yield from within(choice, 0, 0.5)
        has_structure = learning.predicts_anything(trial, split)
        most = _USUAL_COMPONENTS
        if len(self.known) < data.table.shape[0]:  # spots with no data have only the field
            most = max(most, int(np.sqrt(_MOST_COUPLINGS / len(self.known))))

        def reduced(group: int) -> Block:
            return data.split(rows, group, self._seed).train if group else split.train

        def whole(group: int) -> Block:
            return data.block(rows, data.groups[group])

        work = learning.complete(trial, data, reduced, most, has_structure=has_structure)
        self._trial_learnt = yield from within(work, 0.5, 0.55)
        rounds = gene_factors.improve(trial, whole(0), rings, learning.rounds_for(split.train))
        factors = yield from within(rounds, 0.55, 0.65)
        work = learning.complete(factors, data, whole, most, has_structure=has_structure)
        learnt = yield from within(work, 0.65, 0.7)
        decoder = self._decoder(learnt, factors)
        self._scores, evidence = yield from within(self._read_spots(learnt), 0.7, 1)
        self.rank, self.decoder, self.evidence = len(learnt.variances), decoder, evidence
        self._learnt = learnt

    @cached_property
    def _learning_rows(self) -> Array:
        """All known spots, or small groups of neighbours spread evenly over them."""
        if len(self.known) <= _MOST_LEARNING_SPOTS:
            return np.arange(len(self.known))
        groups = compact_groups(self._places, _SPOTS_PER_GROUP)
        wanted = round(len(groups) * _MOST_LEARNING_SPOTS / len(self.known))
        chosen = np.linspace(0, len(groups), wanted, endpoint=False).astype(int)
        return np.sort(np.concatenate([groups[index] for index in chosen]))

    def _read_spots(self, learnt: Learnt) -> Work[tuple[Array, Evidence]]:
        """Every spot's factors without positions, and its evidence on the field."""
        count, size = len(self.known), learnt.components
        scores = np.empty((count, len(learnt.variances)), np.float32)
        shapes = (size,), (1,), (size,), (size, size)
        parts = [np.empty((count, *shape), np.float32) for shape in shapes]

        def read(some: slice) -> None:
            alone = learnt.alone(self._data.block(some, self._data.groups[0]))
            scores[some] = alone.scores
            for part, values in zip(parts, vars(learnt.evidence(alone)).values(), strict=True):
                part[some] = values

        yield from crew.each(read, slices(count, _SPOTS_PER_BLOCK))
        return scores, Evidence(*parts)

    def _decoder(self, learnt: Learnt, factors: Factors) -> Decoder:
        """The genes as functions of the field alone."""
        data, size = self._data, learnt.spatial
        loadings, mean = np.zeros((learnt.components, len(data.low))), np.zeros(len(data.low))
        expected = factors.expected[:, :size]
        for genes, columns in zip(learnt.groups, data.groups, strict=True):
            loadings[:size, columns] = genes.loadings[:, :size].T
            mean[columns] = genes.intercept
            if data.are_counts:
                # The spots' own parts raise a mean count, so the intercept is set by the totals.
                block = data.block(self._learning_rows, columns)
                rates = np.exp(expected @ genes.loadings[:, :size].T, dtype=np.float64)
                shares = block.values.sum(0) / ((rates * block.seen).sum(0) + TINY)
                mean[columns] = data.likelihood.level(shares)
        if not data.are_counts:
            return Decoder(
                loadings * data.unit, data.offset + mean * data.unit, data.low, data.high
            )
        with np.errstate(divide="ignore"):
            return Decoder(loadings, mean, np.log(data.low), np.log(data.high), logarithmic=True)

    def held_out(self, rows: Array) -> Work[HeldOut]:
        data = self._data

        def split(group: int) -> Split:
            if len(self._learning_rows) < len(self.known):
                return data.split(rows, group, self._seed)
            return data.split(self._learning_rows, group, self._seed).take(rows)

        yield 0.0
        trial = GeneTrial(self._trial_learnt, self._places.take(rows), data.groups, split)
        return HeldOut(trial.evidence, self.known[rows], trial.errors, trial.score)

    def prepare_estimate(self, components: Array, *, denoise: bool) -> Work[None]:
        assert self._learnt is not None
        restored = np.empty(self._data.table.shape, self._data.table.dtype)
        yield from within(self._predict(self._learnt, components, restored), 0, 0.6)
        around = self._neighbourhood

        def refine(genes: Array) -> None:
            means = restored.take(genes, axis=1)[self.known].astype(np.float32, copy=False)
            self._store(restored, genes, self._refined(around, genes, means, denoise=denoise))

        yield from within(crew.each(refine, self._gene_blocks()), 0.6, 1)
        self._finish(restored, components, denoise=denoise)
        self._prepared, self._first_picture = _Prepared(components, denoise, restored), None

    def estimate(self, components: Array, *, denoise: bool) -> Estimate:
        is_live = self._learnt is not None and np.prod(self._data.table.shape) <= _MOST_LIVE_VALUES
        if is_live and not (self._prepared and self._prepared.is_for(components, denoise=denoise)):
            completed(self.prepare_estimate(components, denoise=denoise))
        if self._prepared is not None:
            return Estimate(self._prepared.restored)
        if self._first_picture is None:
            self._first_picture = self._pooled(components, denoise=denoise)
        return Estimate(self._first_picture)

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self._places)

    def _gene_blocks(self) -> list[Array]:
        count = self._data.table.shape[1]
        size = max(_FEWEST_GENES_PER_BLOCK, VALUES_PER_BLOCK // len(self.known))
        return [np.arange(count)[some] for some in slices(count, size)]

    def _pooled(self, components: Array, *, denoise: bool) -> Array:
        restored = np.empty(self._data.table.shape, self._data.table.dtype)
        around = self._neighbourhood

        def pool(genes: Array) -> None:
            self._store(restored, genes, around.pooled(self._data.whole_genes(genes)))

        completed(crew.each(pool, self._gene_blocks()))
        self._finish(restored, components, denoise=denoise)
        return restored

    def _predict(self, learnt: Learnt, components: Array, means: Array) -> Work[None]:
        """Write each known spot's values as the field and its other genes predict them."""
        data = self._data

        def predict(some: slice) -> None:
            points, block = self.known[some], data.block(some, data.groups[0])
            spots = learnt.given(block, components[points], Spots(self._scores[some]))
            rows = np.empty((len(points), means.shape[1]), np.float32)
            rows[:, data.groups[0]] = learnt.groups[0].predictions(block, spots)
            for genes, columns in zip(learnt.groups[1:], data.groups[1:], strict=True):
                rows[:, columns] = genes.means(Spots(spots.scores))
            means[points] = rows

        yield from crew.each(predict, slices(len(self.known), _SPOTS_PER_BLOCK))

    def _refined(
        self, around: Neighbourhood, genes: Array, means: Array, *, denoise: bool
    ) -> Array:
        """Add what each gene's section and neighbours show, and then what the value itself does."""
        data = self._data
        likelihood, block = data.likelihood, data.whole_genes(genes)
        means = around.corrected(likelihood, block, around.with_totals(likelihood, block, means))
        if not denoise:
            return means
        means += data.own_share(block, means, genes) * (block.values - means)
        return around.with_totals(likelihood, block, means)

    def _store(self, restored: Array, genes: Array, means: Array) -> None:
        rows = slice(None) if len(self.known) == len(restored) else self.known
        restored[rows, genes[0] : genes[-1] + 1] = self._data.in_own_units(means, genes)

    def _finish(self, restored: Array, components: Array, *, denoise: bool) -> None:
        """Spots with no data get the field alone, and known values are put back if they stay."""
        table, unknown, lone = self._measured, self.unknown, self._lone
        restored[lone.rows, lone.columns] += lone.excess
        for some in table.row_blocks():
            if unknown is not None and (empty := unknown[some].all(1)).any():
                restored[some][empty] = self.decoder.values(components[some][empty])
            if not denoise:
                keep = True if unknown is None else ~unknown[some]
                np.copyto(restored[some], table.rows(some), where=keep)
