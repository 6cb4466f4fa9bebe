"""Four-point rainflow counting on one trace of levels.

These functions are plain Python that allocates nothing. Compiled kernels in any folder include them, so an edit here
recompiles all kernels.
"""

from optimization.arrays import Floats


def close_cycles(trace: Floats, exponent: float, stack: Floats) -> tuple[float, int]:
    """Return the sum of `range ** exponent` over the trace's closed cycles, and the length of the residue.

    The residue is the turning points that belong to no closed cycle. It is left at the start of `stack`, which must be
    as long as the trace.
    """
    damage = 0.0
    size = 1
    stack[0] = trace[0]
    for point in range(1, len(trace)):
        level = trace[point]
        if level == stack[size - 1]:
            continue
        if size > 1 and (level > stack[size - 1]) == (stack[size - 1] > stack[size - 2]):
            size -= 1  # The level keeps its direction, so the last point was no turning point.
        stack[size] = level
        size += 1
        # Of the last four turning points, the inner two close a cycle if neither outer range is smaller than theirs.
        while size > 3:
            inner = abs(stack[size - 2] - stack[size - 3])
            if inner > abs(level - stack[size - 2]) or inner > abs(stack[size - 3] - stack[size - 4]):
                break
            damage += inner**exponent
            size -= 2
            stack[size - 1] = level
    return damage, size


def cycle_damage(trace: Floats, exponent: float, stack: Floats) -> float:
    """Return the sum of `range ** exponent` over all cycles, with the residue as half cycles. `stack` is scratch."""
    damage, size = close_cycles(trace, exponent, stack)
    for point in range(1, size):
        damage += 0.5 * abs(stack[point] - stack[point - 1]) ** exponent
    return damage
