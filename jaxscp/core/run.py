"""A solve by the interior method, as the functions that either driver calls, and as one `lax.while_loop`."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..engine.options import Options
from ..form import StandardForm
from ..linear.sparse.flat import Room
from ..numerics.trees import stop_gradient
from ..runtime.turns import taking_turns
from ..solution import History, Solution
from . import loop, oracle, report, stages
from .lagrangian import Lagrangian
from .lean import pruned
from .loop import Opening, Start
from .oracle import Matrix
from .stages import Stage
from .state import Answer, Programme, Settings, State
from .structure import Structure


class Solve:
    """One problem with its options. Its `stage` is None unless it has `stages`."""

    def __init__(self, form: StandardForm, structure: Structure, options: Options, room: Room):
        self.form = form
        self.structure = structure
        self.options = options
        self.room = room

    def settings(self) -> Settings:
        options, structure = self.options, self.structure
        tol, max_steps = options.limits(self.form.layout.epsilon)
        smooths = options.smoothing is not None
        is_valid = self.form.user.is_valid & (tol > 0) & (options.smoothing > 0 if smooths else True)
        flags = map(np.bool_, (smooths, structure.is_affine, structure.is_quadratic))
        return Settings(
            tol, max_steps, options.smoothing if smooths else 0, is_valid, structure.is_linear, *flags
        )

    def lagrangian(self, stage: Stage | None) -> Lagrangian:
        if stage is None:
            return Lagrangian(self.form, self.structure)
        return stages.stated(self.form, self.structure, stage)

    def opening(self, start: Start, stage: Stage | None) -> tuple[Opening, Matrix | None]:
        if stage is None:
            return loop.opening(self.lagrangian(stage), self.room, start, self.settings())
        return loop.opening(
            self.lagrangian(stage), self.room, stage.start, stages.limited(self.settings(), stage)
        )

    def answer(self, stage: Stage | None, matrix: Matrix | None, *query: Array) -> Answer:
        return oracle.answer(self.lagrangian(stage), self.room, matrix, stage and stage.start.centre, *query)

    def following(self, stage: Stage, state: State) -> Stage:
        return stages.following(self.form, self.structure, self.settings(), stage, state)

    def solution(self, stage: Stage | None, programme: Programme, state: State, history: Any) -> Solution:
        kink_side = stage and stage.start.kink_side
        settings = stop_gradient(self.settings())
        return report.solution(
            self.form, self.structure, self.options, settings, kink_side, programme, state, history
        )


def query(state: State) -> tuple[Any, ...]:
    """What the oracle reads of the state."""
    return state.search.trial, state.phase.units, state.phase.course


def solved(form: StandardForm, structure: Structure, start: Start, options: Options) -> Solution:
    """The solve as one program."""
    room = structure.room(is_padded=False)
    fixed, start, own_options = stop_gradient((form, start, options))
    solve = Solve(fixed, structure, own_options, room)
    blank = loop.blank(solve.lagrangian(None), room)
    # As a scalar, an empty mask rules its code out while tracing.
    empty: Any = {name: np.False_ for name in ("is_exempt", "is_hidden") if not getattr(blank[0], name).any()}
    blank = blank[0]._replace(**empty), blank[1]
    known = solve.settings()[-3:]

    def iterated(stage: Stage | None, history: History | None) -> tuple[Array, State, History | None]:
        opening, matrix = solve.opening(start, stage)
        programme, state = loop.begun(*blank, opening)
        lagrangian = solve.lagrangian(stage)

        def one_pass(carry: tuple[State, History | None]) -> tuple[State, History | None]:
            state, history = carry
            answer = oracle.answer(lagrangian, room, matrix, stage and stage.start.centre, *query(state))
            following = loop.advance(programme, state, answer, known)
            if options.verbose:
                jax.debug.callback(
                    report.show, state.phase.course, state.search.marks, following.search.marks
                )
            return following, history and report.recorded(history, following)

        return opening.bounds, *lax.while_loop(
            lambda carry: loop.is_running(carry[0].phase.course), one_pass, (state, history)
        )

    def run() -> tuple[Stage | None, Array, State, History | None]:
        history = report.blank_history(options, start.x)
        if not stages.has_stages(form, structure):
            return None, *iterated(None, history)

        def one_stage(carry: Any) -> Any:
            bounds, state, history = iterated(carry[0], carry[3])
            return solve.following(carry[0], state), bounds, state, history

        stage = stages.first(fixed, structure, start)
        programme, state = loop.begun(*blank, solve.opening(start, stage)[0])
        return lax.while_loop(
            lambda carry: carry[0].kind != stages.DONE, one_stage, (stage, programme.bounds, state, history)
        )

    stage, bounds, state, history = taking_turns(partial(pruned, run), shares_products=False)
    return Solve(form, structure, options, room).solution(
        stage, blank[0]._replace(bounds=bounds), state, history
    )
