"""Two ways to make a trajectory through a phase, and to choose the next draw from it."""

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_multiple, assign, dot
from elgm.inference.mcmc.density import Memory, Target
from elgm.inference.mcmc.phases import (
    CHOICE,
    DOUBLINGS,
    FAILED,
    MOMENTUM,
    PICK,
    SPANS,
    STEP,
    WHOLE,
    Work,
    copy,
    leapfrog,
    uniform,
)

# A span of a trajectory is an array whose rows are its first momentum, its last, and the sum of them all.
_FIRST, _LAST, _SUM = range(3)
# A glide has a window at each end, which gains a phase for every so many steps between them.
_WINDOW = 4


@lean_kernel
def grow_tree(target: Target, memory: Memory, work: Work) -> None:
    """The multinomial No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017), from the phase that is CHOICE."""
    pace, random, space, notes = work
    whole, weight = space[WHOLE], 1.0
    copy(space, 0, CHOICE)
    copy(space, 1, CHOICE)
    assign(whole[_SUM], space[CHOICE, MOMENTUM])
    while notes[DOUBLINGS] < pace.max_depth:
        side = int(uniform(random) < 0.5)
        assign(whole[_FIRST], space[1 - side, MOMENTUM])
        assign(whole[_LAST], space[side, MOMENTUM])
        added = _double(target, memory, work, side)
        if added == 0:
            return
        notes[DOUBLINGS] += 1
        if uniform(random) * weight < added:
            copy(space, CHOICE, PICK)
        weight += added
        if not _join(whole, space[SPANS]) and notes[DOUBLINGS] >= pace.least_depth:
            return


@lean_kernel
def _double(target: Target, memory: Memory, work: Work, side: int) -> float:
    """Leaves one of the new phases as the pick, and their span first in the stack.

    Returns their total weight, or 0 if they turn back or fail.
    """
    pace, random, space, notes = work
    total, top = 0.0, SPANS
    for leaf in range(1 << int(notes[DOUBLINGS])):
        weight = leapfrog(target, memory, space[side], notes[STEP] * (2 * side - 1), notes)
        if notes[FAILED]:
            return 0.0
        total += weight
        if uniform(random) * total < weight:
            copy(space, PICK, side)
        for row in range(3):
            assign(space[top, row], space[side, MOMENTUM])
        # Spans of equal length join, as digits carry in a binary counter.
        depth = 0
        while (leaf >> depth) & 1:
            depth, top = depth + 1, top - 1
            if not _join(space[top], space[top + 1]) and depth >= pace.least_depth:
                return 0.0
        top += 1
    return total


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
def glide(target: Target, memory: Memory, work: Work, reach: int) -> None:
    """From the window that holds CHOICE to another, this many steps further on (Neal 1994).

    A tree's draw is on average half its length from its start, and a glide's is four fifths.
    """
    pace, random, space, notes = work
    width = 1 + reach // _WINDOW
    count = min(reach + width, 1 << pace.max_depth) - 1
    behind, near, far = int(uniform(random) * width), 1.0, 0.0
    for k in range(count):
        if k == 0 or k == behind:
            copy(space, 0, CHOICE)
        weight = leapfrog(target, memory, space[0], -notes[STEP] if k < behind else notes[STEP], notes)
        if notes[FAILED]:
            return
        if k + 1 < width:
            near += weight
        elif k + width >= count:
            far += weight
            if uniform(random) * far < weight:
                copy(space, PICK, 0)
    while 2 << int(notes[DOUBLINGS]) <= count + 1:
        notes[DOUBLINGS] += 1
    if uniform(random) * near < far:
        copy(space, CHOICE, PICK)
        add_multiple(space[CHOICE, MOMENTUM], -2.0, space[PICK, MOMENTUM])
