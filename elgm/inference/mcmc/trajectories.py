"""Two ways to make a trajectory through the phase that is CHOICE, and to choose the next draw from it.

Each is told the weight of every step that has not failed, and says whether it has ended.
"""

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_multiple, assign, dot
from elgm.inference.mcmc.phases import (
    CHOICE,
    DIRECTION,
    DOUBLINGS,
    FIRST_OWN_NOTE,
    MOMENTUM,
    MOVING,
    PICK,
    SPANS,
    TAKEN,
    WHOLE,
    Work,
    copy,
    uniform,
)

# A span of a trajectory is an array whose rows are its first momentum, its last, and the sum of them all.
_FIRST, _LAST, _SUM = range(3)
# A glide has a window at each end, which gains a phase for every so many steps between them.
_WINDOW = 8
# A tree's notes: its weight, and of the doubling that is being made the weight, the steps and the top of the stack.
_WEIGHT, _ADDED, _LEAVES, _TOP = range(FIRST_OWN_NOTE, FIRST_OWN_NOTE + 4)
# A glide's: the weights of its windows and their width, its steps, and how many of those go backwards.
_NEAR, _FAR, _WIDTH, _COUNT, _BEHIND = range(FIRST_OWN_NOTE, FIRST_OWN_NOTE + 5)


@lean_kernel
def start_tree(work: Work) -> None:
    """The multinomial No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017)."""
    space = work.space
    copy(space, 0, CHOICE)
    copy(space, 1, CHOICE)
    assign(space[WHOLE, _SUM], space[CHOICE, MOMENTUM])
    work.notes[_WEIGHT] = 1.0
    _start_doubling(work)


@lean_kernel
def _start_doubling(work: Work) -> None:
    _, random, space, notes = work
    side = int(uniform(random) < 0.5)
    assign(space[WHOLE, _FIRST], space[1 - side, MOMENTUM])
    assign(space[WHOLE, _LAST], space[side, MOMENTUM])
    notes[MOVING], notes[DIRECTION], notes[_ADDED], notes[_LEAVES], notes[_TOP] = side, 2 * side - 1, 0.0, 0.0, SPANS


@lean_kernel
def extend_tree(work: Work, weight: float) -> bool:
    pace, random, space, notes = work
    if not _add_leaf(work, weight):
        return True
    if notes[_LEAVES] < 1 << int(notes[DOUBLINGS]):
        return False
    notes[DOUBLINGS] += 1
    if uniform(random) * notes[_WEIGHT] < notes[_ADDED]:
        copy(space, CHOICE, PICK)
    notes[_WEIGHT] += notes[_ADDED]
    has_turned = not _join(space[WHOLE], space[SPANS]) and notes[DOUBLINGS] >= pace.least_depth
    if has_turned or notes[DOUBLINGS] == pace.max_depth:
        return True
    _start_doubling(work)
    return False


@lean_kernel
def _add_leaf(work: Work, weight: float) -> bool:
    """A doubling leaves one of its phases as the pick, and their span first in the stack. False if they turn back."""
    pace, random, space, notes = work
    side, leaf, top = int(notes[MOVING]), int(notes[_LEAVES]), int(notes[_TOP])
    notes[_ADDED] += weight
    if uniform(random) * notes[_ADDED] < weight:
        copy(space, PICK, side)
    for row in range(3):
        assign(space[top, row], space[side, MOMENTUM])
    # Spans of equal length join, as digits carry in a binary counter.
    depth = 0
    while (leaf >> depth) & 1:
        depth, top = depth + 1, top - 1
        if not _join(space[top], space[top + 1]) and depth >= pace.least_depth:
            return False
    notes[_LEAVES], notes[_TOP] = leaf + 1, top + 1
    return True


@lean_kernel
def _join(old: Floats, new: Floats) -> bool:
    """Extend a span by the one after it. False if the whole turns back, or either does with one step of the other."""
    first, last = dot(old[_FIRST], old[_SUM]), dot(new[_LAST], new[_SUM])
    onward = (
        first + dot(old[_FIRST], new[_SUM]) > 0
        and last + dot(new[_LAST], old[_SUM]) > 0
        and first + dot(old[_FIRST], new[_FIRST]) > 0
        and last + dot(new[_LAST], old[_LAST]) > 0
        and dot(new[_FIRST], old[_SUM]) + dot(new[_FIRST], new[_FIRST]) > 0
        and dot(old[_LAST], new[_SUM]) + dot(old[_LAST], old[_LAST]) > 0
    )
    assign(old[_LAST], new[_LAST])
    add_multiple(old[_SUM], 1.0, new[_SUM])
    return onward


@lean_kernel
def start_glide(work: Work, reach: int) -> None:
    """From the window that holds CHOICE to another, this many steps further on (Neal 1994).

    A tree's draw is on average half its length from its start, and a glide's is eight ninths.
    """
    pace, random, space, notes = work
    width = 1 + reach // _WINDOW
    notes[_NEAR], notes[_WIDTH], notes[_COUNT] = 1.0, width, min(reach + width, 1 << pace.max_depth) - 1
    notes[_BEHIND] = int(uniform(random) * width)
    notes[DIRECTION] = -1.0 if notes[_BEHIND] else 1.0
    copy(space, 0, CHOICE)


@lean_kernel
def extend_glide(work: Work, weight: float) -> bool:
    _, random, space, notes = work
    if notes[TAKEN] < notes[_WIDTH]:
        notes[_NEAR] += weight
    elif notes[TAKEN] + notes[_WIDTH] > notes[_COUNT]:
        notes[_FAR] += weight
        if uniform(random) * notes[_FAR] < weight:
            copy(space, PICK, 0)
    if notes[TAKEN] == notes[_BEHIND]:
        notes[DIRECTION] = 1.0
        copy(space, 0, CHOICE)
    if notes[TAKEN] < notes[_COUNT]:
        return False
    while 2 << int(notes[DOUBLINGS]) <= notes[_COUNT] + 1:
        notes[DOUBLINGS] += 1
    if uniform(random) * notes[_NEAR] < notes[_FAR]:
        copy(space, CHOICE, PICK)
        add_multiple(space[CHOICE, MOMENTUM], -2.0, space[PICK, MOMENTUM])
    return True
