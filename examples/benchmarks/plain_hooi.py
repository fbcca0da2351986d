"""HOOI in a page of NumPy, with no checks: the baseline for tensors of ordinary size."""

import numpy as np


def plain_hooi(X, rank, tol=1e-5):
    """Return the error of HOOI from a sequential HOSVD. `rank` has an int or None for each axis."""

    def times(Y, U, axis):
        before, after = int(np.prod(Y.shape[:axis])), int(np.prod(Y.shape[axis + 1 :]))
        Z = (
            Y.reshape(before, -1) @ U
            if after == 1
            else U.T @ Y.reshape(*([before] if before > 1 else []), Y.shape[axis], after)
        )
        return Z.reshape(*Y.shape[:axis], U.shape[1], *Y.shape[axis + 1 :])

    def leading(Y, axis):
        M = (
            Y.reshape(-1, Y.shape[axis]).T
            if axis == Y.ndim - 1
            else np.moveaxis(Y, axis, 0).reshape(Y.shape[axis], -1)
        )
        is_tall = M.shape[0] > M.shape[1]
        values, V = np.linalg.eigh(M.T @ M if is_tall else M @ M.T)
        values, V = values[::-1][: rank[axis]], np.ascontiguousarray(V[:, ::-1][:, : rank[axis]])
        return values.sum(), M @ (V / np.sqrt(values)) if is_tall else V

    total, U, Y = np.vdot(X, X), {}, X
    order = [a for a in range(X.ndim) if rank[a] and rank[a] < X.shape[a]][::-1]
    for axis in order:
        kept, U[axis] = leading(Y, axis)
        Y = times(Y, U[axis], axis)
    half, before = len(order) - 1 if 0 in order else max(len(order) // 2, 1), np.inf
    while before - np.sqrt(total - kept) >= tol * np.sqrt(total):
        before = np.sqrt(total - kept)
        for group, others in ((order[:half], order[half:]), (order[half:], order[:half])):
            shared = X
            for axis in others:
                shared = times(shared, U[axis], axis)
            for axis in group:
                Y = shared
                for other in group:
                    Y = Y if other == axis else times(Y, U[other], other)
                kept, U[axis] = leading(Y, axis)
    return np.sqrt(total - kept)
