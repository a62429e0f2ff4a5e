"""The job that restores values on scattered points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.defaults import applies, fill
from napari_neurtv.devices import resolve_device
from napari_neurtv.points import crew, networks
from napari_neurtv.points.blend import Blend
from napari_neurtv.points.columns import ColumnModel
from napari_neurtv.points.cross_validation import SplineChoice, cross_validate
from napari_neurtv.points.evidence import Model
from napari_neurtv.points.expression.measurements import kind_of
from napari_neurtv.points.expression.model import ExpressionModel
from napari_neurtv.points.fitted import PointFit
from napari_neurtv.points.fitting import Fitting, are_near
from napari_neurtv.points.inputs import (
    read_coordinates,
    read_sections,
    read_values,
    require_known,
    require_known_sections,
)
from napari_neurtv.points.maps import WeightMaps
from napari_neurtv.points.patches import PointSet
from napari_neurtv.points.places import Places
from napari_neurtv.points.progress import Work, within
from napari_neurtv.points.scores import Scores
from napari_neurtv.points.trial import Trial
from napari_neurtv.points.wild_values import DEFAULT_GAMMA
from napari_neurtv.problems.problem import PointProblem
from napari_neurtv.result import FittedField, Restoration
from napari_neurtv.settings import Resolved, Settings, resolve
from napari_neurtv.tasks import TASKS
from napari_neurtv.workers import one_blas_thread

_MODEL_SETTINGS = ("rank", "zeros", "expression_kind", "gamma", "seed")
_MANY_REPEATED = 0.2
_LEARNING_SHARE, _ESTIMATE_SHARE = 0.45, 0.15  # of the work on genes


class PointJob:
    """Learns the model, starts at a spline, chooses λ on held-out values, and runs the solver.

    A fit to resume is used where it has the same patches, components and network.
    """

    def __init__(
        self, problem: PointProblem, settings: Settings, *, resume: FittedField | None = None
    ) -> None:
        self._task = problem.task
        positions = read_coordinates(problem.coordinates)
        sections, self._section_names = read_sections(problem.sections, len(positions))
        self._places = Places(positions, sections)
        self._table, self._shape = read_values(problem.values, len(positions))
        require_known(self._table)
        if resume is not None and not (isinstance(resume, PointFit) and resume.task == self._task):
            raise ValueError(
                f"a fit made by {resume.task} cannot be resumed by {self._task}: "
                "run without it, or choose its task"
            )
        self._model_settings: tuple[Settings, ...] = ()
        self._blends: dict[int, Blend] = {}
        self._choices: dict[float | None, SplineChoice] = {}
        self._begin(settings, resume)

    @property
    def settings(self) -> Settings:
        """Until they have been chosen, λ and κ read 0 and the rank 1."""
        rank = self._model.rank if isinstance(self._model, ExpressionModel) else None
        return fill(replace(self._settings, rank=rank), lam=0.0, kappa=0.0)

    @property
    def _resolved(self) -> Resolved:
        return resolve(self.settings)

    @property
    def _doubts(self) -> tuple[str, ...]:
        repeated = 1 - len(self._point_set.distinct) / len(self._model.known)
        if repeated < _MANY_REPEATED or self._section_names:
            return ()
        return (
            f"{repeated:.0%} of the points repeat another's position, and were smoothed together "
            "with it: if they are of different samples or time points, give their sections",
        )

    def steps(self, *, watched: bool = True) -> Iterator[float]:
        # Not `yield from`, which would close the work when the caller stops early.
        while (done := self._advance(watched=watched)) is not None:
            yield done

    @one_blas_thread()
    def _advance(self, *, watched: bool) -> float | None:
        return crew.advance(self._work, watched=watched)

    @one_blas_thread()
    def snapshot(self, *, maps: bool = True) -> Restoration:
        fitting, model, denoise = self._fitting, self._model, self._resolved.denoise_known
        fit = self._fit()
        restored, sparse = model.estimate(fitting.blend.values(), denoise=denoise)
        filled = np.zeros(self._shape, bool) if model.unknown is None else model.unknown.copy()
        arrays: dict[str, Any] = fitting.maps.arrays() if maps and fitting.maps is not None else {}
        if (scores := self._scores) is not None:
            arrays |= {
                "held_out_score": scores.r_squared,
                "spatial_gain": scores.spatial_gain,
                "spatial_gains": scores.spatial_gains,
            }
        data_losses, penalties = fitting.losses().T
        return Restoration(
            restored=restored.reshape(self._shape),
            settings=fit.settings,
            field=fit,
            history={"data": data_losses, "penalty": penalties},
            sparse=None if sparse is None else sparse.reshape(self._shape),
            filled=filled.reshape(self._shape),
            noise_level=self._noise_level,
            warnings=self._doubts + (scores.warnings if scores else ()),
            **arrays,
        )

    def steer(self, settings: Settings) -> None:
        reached = self._fitting.started_at
        # A pass that was cut short has not reached its own λ.
        fit = replace(self._fit(), settings=replace(self.settings, lam=reached))
        self._begin(settings, None if reached is None else fit)

    def _fit(self) -> PointFit:
        fitting = self._fitting
        fitting.collect()
        return PointFit(
            self._task,
            self.settings,
            fitting.patches.cover,
            fitting.network.waves,
            {name: value.clone() for name, value in fitting.weights.items()},
            self._model.decoder,
            len(self._shape) == 2,
            self._table.dtype.name,
            self._section_names if len(self._section_names) > 1 else (),
        )

    @one_blas_thread()
    def _begin(self, settings: Settings, previous: PointFit | None) -> None:
        settings = networks.with_network_defaults(settings, self._task, self._table.shape[1])
        settings = replace(settings, device=resolve_device(settings.device))
        if settings.regularizer == "none":
            settings = replace(settings, lam=0.0)
        if not applies("kappa", self._task, settings):
            settings = replace(settings, kappa=0.0)
        if not TASKS[self._task].has_genes:
            settings = fill(settings, gamma=DEFAULT_GAMMA)
        elif settings.expression_kind is None:
            settings = replace(settings, expression_kind=kind_of(self._table))
        self._choose_model(settings)
        self._settings = fill(settings, denoise_known=self._model.unknown is None)
        self._scores: Scores | None = None
        self._noise_level: float | None = None
        self._set_up(previous)
        self._work = self._run(previous)

    def _choose_model(self, settings: Settings) -> None:
        """Keep the model, and all that it has learnt, unless a setting that it reads changed."""
        wanted = Settings(**{name: getattr(settings, name) for name in _MODEL_SETTINGS})
        if wanted in self._model_settings:
            return
        model: Model = (
            ExpressionModel(self._places, self._table, settings)
            if TASKS[self._task].has_genes
            else ColumnModel(
                self._places, self._table, settings.gamma or DEFAULT_GAMMA, settings.seed
            )
        )
        require_known_sections(self._places.sections[model.known], self._section_names)
        self._point_set = PointSet(self._places, model.known)
        self._model, self._model_settings = model, (wanted,)
        self._blends, self._choices = {}, {}

    def _set_up(self, previous: PointFit | None) -> None:
        """Make a fitting for the model as it is now, from `previous` if that matches."""
        settings, point_set = self._resolved, self._point_set
        size = networks.patch_size(settings, point_set.wave_patch)
        patches = point_set.patches(size, self._model.evidence)
        if size not in self._blends:
            self._blends[size] = Blend(patches.cover, self._places)
        has_waves = networks.network_kind(settings) == "waves"
        waves = patches.waves(settings.width) if has_waves else None
        network = networks.Architecture(settings, waves)
        self._fitting = fitting = Fitting(patches, network, self._blends[size])
        if settings.regularizer == "space-variant":
            fitting.maps = WeightMaps(patches.cover, self._places.positions, fitting.blend.owner)
        if previous is not None and self._matches(previous):
            fitting.adopt(previous.weights, resolve(previous.settings).lam)

    def _matches(self, fit: PointFit) -> bool:
        fitting, decoder = self._fitting, self._model.decoder
        return (
            fit.settings.backbone == self._settings.backbone
            and {name: value.shape for name, value in fit.weights.items()}
            == {name: value.shape for name, value in fitting.weights.items()}
            and np.array_equal(fit.cover.centres, fitting.patches.cover.centres)
            and np.array_equal(fit.cover.sections, fitting.patches.cover.sections)
            and fit.decoder.logarithmic == decoder.logarithmic
            and fit.decoder.loadings.shape == decoder.loadings.shape
            and np.allclose(
                fit.decoder.loadings, decoder.loadings, 1e-3, 1e-4 * abs(decoder.loadings).max()
            )
            and np.allclose(fit.decoder.mean, decoder.mean, 1e-3)
        )

    def _run(self, previous: PointFit | None) -> Work[None]:
        model, initial = self._model, self._model.evidence
        has_genes = TASKS[self._task].has_genes
        learning, solved = _LEARNING_SHARE * has_genes, 1 - _ESTIMATE_SHARE * has_genes
        yield from within(model.learn(), 0, learning)
        if model.evidence is not initial:
            self._set_up(previous)
            self._model_settings += (replace(self._model_settings[0], rank=self.settings.rank),)
        yield from within(self._solve(), learning, solved)
        field, denoise = self._fitting.blend.values(), self._resolved.denoise_known
        yield from within(model.prepare_estimate(field, denoise=denoise), solved, 1)
        yield 1.0

    def _solve(self) -> Work[None]:
        fitting, asked = self._fitting, self._settings
        choice = yield from within(self._cross_validate(asked.kappa), 0, 0.05)
        if choice.noise is not None:
            variances = choice.noise @ self._model.decoder.loadings**2
            self._noise_level = float(np.sqrt(variances.mean()))
        self._settings = fill(asked, lam=choice.lam, kappa=choice.kappa)
        fitting.patches = choice.weigh(fitting.patches)
        kappa, slope = choice.kappa, choice.slope
        if fitting.started_at is None:
            # A λ that was chosen and the same λ given must start alike, to give the same result.
            lam = self._resolved.lam
            first = choice.lam if are_near(lam, choice.lam) else lam
            yield from within(fitting.start(first, kappa), 0.05, 0.15)

        # A trial's cost is bounded, so its part of the work falls as the data grows.
        trial = yield from within(Trial.of(fitting, self._model, choice), 0.15, 0.15)
        choosing = asked.lam is None and fitting.network.waves is not None
        trials = len(trial.patches) / len(fitting.patches) * (3 if choosing else 1)
        span = 0.85 * trials / (1 + trials)
        low, high = (0.15 + span, 1.0) if choosing else (0.15, 1 - span)
        if choosing:
            lam, self._scores = yield from within(trial.choose(self._resolved), 0.15, low)
            self._settings = replace(self._settings, lam=lam)
        yield from within(fitting.start(self._resolved.lam, kappa), low, low)
        yield from within(fitting.refine(self._resolved, slope), low, high)
        if not choosing:
            # With λ given, the score is computed last so that the result shows sooner.
            self._scores = yield from within(trial.score(self._resolved), high, 1)

    def _cross_validate(self, kappa: float | None) -> Work[SplineChoice]:
        if kappa not in self._choices:
            patches = self._point_set.patches(self._point_set.wave_patch, self._model.evidence)
            found = yield from cross_validate(patches, kappa)
            self._choices |= {kappa: found, found.kappa: found}
        return self._choices[kappa]
