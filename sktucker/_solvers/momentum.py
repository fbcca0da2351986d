"""Accelerate slow convergence by starting each step a little beyond the last one's result."""

from __future__ import annotations

from collections.abc import Sequence

_LAG = 3  # After k steps, momentum has weight k / (k + this), as Nesterov's method has.


def nesterov_weight(streak: int) -> float:
    """Return the fraction of a step to extrapolate by, after this many successful steps."""
    return streak / (streak + _LAG)


class Momentum:
    """Nesterov's scheme with restarts: the weight grows until a step overshoots."""

    def __init__(self) -> None:
        self.streak = 0

    def next_weight(self, errors: Sequence[float]) -> float:
        """Return the weight for the next step, given the errors so far."""
        if self.streak or _is_slow(errors):
            self.streak += 1
        return nesterov_weight(self.streak)

    def restart(self) -> bool:
        """Reset after a step that raised the error, and return whether it had used momentum."""
        was_moving, self.streak = self.streak > 0, 0
        return was_moving


def _is_slow(errors: Sequence[float]) -> bool:
    """Return whether the last decrease is over 2/5 (momentum's second weight) of the one before."""
    if len(errors) <= 2:
        return False
    *_, first, second, third = errors
    return second - third > nesterov_weight(2) * (first - second)
