"""The pass, and the state that it begins from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.condensed import DenseBlocks
from ..linear.sparse.flat import Room
from ..status import RUNNING
from . import filter as line_search
from .lagrangian import Lagrangian
from .lean import all_of, opened, packed
from .oracle import Matrix, constant_matrix
from .search import search_pass
from .start import next_phase
from .state import (
    CENTRE,
    GOES_ON,
    START,
    Answer,
    Course,
    Marks,
    Phase,
    Programme,
    Search,
    Settings,
    State,
    System,
)
from .walls import are_walls

# A warm start that was cut short on its path goes on at a mu of at most this.
_RESUMED_MU = 1e-2
# A longer constant would cost more to compile than a kernel does.
_SHORT = 4096


class Start(NamedTuple):
    x: Array
    y: Array | None = None  # the multipliers of F
    is_warm: Any = False
    penalty: Any = 0.0  # as in `Curvatures`
    kink_side: Any = None
    counts: Any = (0, 0)  # the steps that have been taken so far, and those that were accepted
    enters: Any = False  # as in `Course`
    centre: Array | None = None  # as in `walls.py`


class Opening(NamedTuple):
    """The parts of the first state that depend on the data."""

    bounds: Array
    settings: Array
    trial: Array
    course: Array
    marks: Array
    is_exempt: Array | None


def advance(programme: Programme, state: State, answer: Answer, known: Any = None) -> State:
    """The next state. This is all that is compiled besides the oracle.

    `known` has the last three `Settings`, if the program is to serve only those.
    """

    def read_settings() -> Settings:
        settings = opened(Settings, programme.settings)
        return Settings(*settings[:-3], *(known or (each > 0.0 for each in settings[-3:])))

    settings = read_settings()
    course = opened(Course, state.phase.course)
    search, found = search_pass(programme, settings, state, course, answer)
    marks = opened(Marks, search.marks)
    is_spent = all_of(marks.steps >= settings.max_steps, ~all_of(settings.smooths, course.kind == CENTRE))
    state = State(state.phase, search)

    def changed() -> State:
        # The scalars are read from their vectors again, since each that entered the branch would be a kernel.
        scalars = opened(Course, state.phase.course), opened(Marks, search.marks)
        return next_phase(programme, read_settings(), state, *scalars, found)

    return lax.cond((marks.outcome != GOES_ON) | is_spent, changed, lambda: state)


def is_running(course: Any) -> Any:
    return course[Course._fields.index("status")] == float(RUNNING)


def stopped(state: State) -> State:
    """`state` as one that has not ended."""
    course = Course(*np.asarray(state.phase.course))._replace(status=RUNNING)
    return state._replace(phase=state.phase._replace(course=np.array(course, state.phase.course.dtype)))


def blank(lagrangian: Lagrangian, room: Room) -> tuple[Programme, State]:
    """All that does not depend on the data, in NumPy. `begun` fills in the rest."""
    structure = lagrangian.structure
    dtype = lagrangian.form.layout.dtype
    size = structure.primal_size

    def zeros(*shape: int) -> Any:
        # It takes no memory, here or in a program that holds it.
        return np.broadcast_to(np.zeros((), dtype), shape)

    def unread(length: int) -> Any:
        # The first pass overwrites it. XLA copies a constant, but would make an array of zeros by a kernel.
        return np.cos(np.arange(length), dtype=dtype)

    def unread_if_short(length: int) -> Any:
        return unread(length) if length <= _SHORT else zeros(length)

    vector = unread(room.size)
    point = np.stack([vector] * 3)
    ones = zeros(room.size) + 1
    algebra = structure.algebra(room)
    entries = (
        DenseBlocks(zeros(size, size), zeros(room.size - size, size))
        if structure.seeds is None
        else unread_if_short(room.entries)
    )
    if structure.is_flat:
        factors = unread_if_short(room.size + room.fill)
    else:
        factors = jax.tree.map(
            lambda like: zeros(*like.shape), jax.eval_shape(algebra.factor, vector, entries)[0]
        )
    search = Search(
        trial=None,
        point=point,
        move=point,
        gradient=vector,
        diagonal=vector,
        system=System(vector, entries, vector, factors, 2 + vector),
        is_held=vector > 0.5,
        filter=zeros(2, line_search.SIZE),
        reached=vector,
        best=vector,
        best_values=unread(5),
        marks=None,
    )
    phase = Phase(None, zeros(2, room.size) > 0, ones, vector, point, None)
    is_row = np.arange(room.size) >= size
    is_exempt = np.pad(lagrangian.is_exempt, (0, room.size - structure.size))
    is_hidden = ~is_row & (np.arange(room.size) >= lagrangian.form.layout.own_size)
    sign = (1 - 2 * is_row).astype(dtype)
    return Programme(algebra, sign, is_row, None, is_exempt, is_hidden, None), State(phase, search)


def opening(
    lagrangian: Lagrangian, room: Room, start: Start, settings: Settings
) -> tuple[Opening, Matrix | None]:
    """What `begun` needs, and the oracle's constant matrix."""
    dtype = start.x.dtype
    padding = 0, room.size - lagrangian.structure.size
    w = lagrangian.start(start.x, start.y)
    course = Course(
        kind=START,
        status=RUNNING,
        is_warm=start.is_warm,
        given_mu=0 if start.y is None else jnp.clip(-start.penalty, 0, _RESUMED_MU),
        measures=-1 * start.is_warm,
        # At a subtracted kink, `stages.py` looks for a way down instead.
        saddle=np.nan if lagrangian.form.has_kinks else np.inf,
        seeks=start.enters,
        enters=start.enters,
    )
    is_exempt = None
    if start.centre is not None:
        is_exempt = jnp.pad(
            lagrangian.is_exempt | (are_walls(lagrangian, start.centre) & ~start.enters), padding
        )
    own = Opening(
        bounds=jnp.pad(lagrangian.boxes, ((0, 0), padding)),
        settings=packed(settings, dtype),
        trial=jnp.pad(w[None], ((0, 2), padding)),
        course=packed(course, dtype),
        marks=packed(Marks(GOES_ON, *start.counts), dtype),
        is_exempt=is_exempt,
    )
    return own, constant_matrix(lagrangian, room, w)


def begun(programme: Programme, state: State, own: Opening) -> tuple[Programme, State]:
    phase = state.phase._replace(bounds=own.bounds, course=own.course)
    search = state.search._replace(trial=own.trial, marks=own.marks)
    is_exempt = programme.is_exempt if own.is_exempt is None else own.is_exempt
    return programme._replace(bounds=own.bounds, settings=own.settings, is_exempt=is_exempt), State(
        phase, search
    )
