"""Find the cheapest rung of a ladder that reaches an error, in few runs."""

import math
from collections.abc import Callable

#: The search goes no higher above its start, because a target may lie below round-off.
REACH = 24
LONGEST_STRIDE = 8
#: An error is not quite monotone, so the search looks on below a rung that misses by less than
#: this factor, through at most this many misses.
NEAR_MISS, PATIENCE = 3.0, 3


def cheapest(measure: Callable[[int], float], target: float, count: int, start: int) -> int:
    """The lowest index found whose error reaches `target`, or else the most accurate one tried.

    `measure` gives the error at an index below `count`, which is infinite if the run failed.
    """
    errors: dict[int, float] = {}

    def error(index: int) -> float:
        if index not in errors:
            errors[index] = measure(index)
        return errors[index]

    def high_enough(index: int) -> bool:
        if math.isfinite(error(index)):
            return error(index) <= target
        # A failure above a rung that ran is too high: the run has met its limit on steps.
        return any(math.isfinite(other) for i, other in errors.items() if i < index)

    # Stride until the answer lies in (low, high], and then bisect.
    ceiling, stride = min(count, start + REACH + 1), 1
    low, high = (-1, start) if high_enough(start) else (start, ceiling)
    while high - low > 1:
        if low < 0:
            index = max(high - stride, 0)
        elif high == ceiling:
            index = min(low + stride, ceiling - 1)
        else:
            index = (low + high) // 2
        low, high = (low, index) if high_enough(index) else (index, high)
        stride = min(2 * stride, LONGEST_STRIDE)

    misses = 0
    while low >= 0 and misses < PATIENCE and error(low) <= NEAR_MISS * target:
        misses = 0 if error(low) <= target else misses + 1
        low -= 1
    return min(errors, key=lambda index: (max(errors[index], target), index))
