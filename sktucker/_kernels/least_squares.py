"""Matrix-free least squares for a batch of problems."""

from __future__ import annotations

from collections.abc import Callable

from .backend import Array, where
from .products import row_dots


def _ratio(numerator: Array, denominator: Array, active: Array) -> Array:
    usable = active & (denominator > 0)
    return where(usable, numerator / where(usable, denominator, 1.0), 0.0)[:, None]


def conjugate_gradients(
    normal: Callable[[Array], Array], target: Array, tol: float, max_steps: int
) -> Array:
    """Solve `normal(x) = target` for each row; `normal` is A'A and `target` is A'b.

    The initial guess is zero, which gives the solution of least norm. A row stops when
    its own residual has shrunk by `tol`, so no row depends on the others.
    """
    solution, residual, direction = target * 0, target, target
    residual_sq = row_dots(residual, residual)
    threshold = residual_sq * tol**2
    active = residual_sq > threshold
    for _ in range(max_steps):
        if not bool(active.any()):
            break
        image = normal(direction)
        step = _ratio(residual_sq, row_dots(direction, image), active)
        solution = solution + step * direction
        residual = residual - step * image
        previous, residual_sq = residual_sq, row_dots(residual, residual)
        active = active & (residual_sq > threshold)
        direction = residual + _ratio(residual_sq, previous, active) * direction
    return solution
