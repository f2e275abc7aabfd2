"""The paper's Algorithm 1, written plainly: the reference for tests and benchmarks.

It takes O(T⁴) time and O(T²) memory, and loses digits once Q/R passes about 1e8.
"""

from typing import NamedTuple

import numpy as np

from slscli.arrays import Array


class DenseController(NamedTuple):
    """u = K x + k over the stacked horizon. With w = [x_0, w_0, …]: x = Φx w + …, u = Φu w + …"""

    K: Array
    k: Array
    Phi_x: Array
    Phi_u: Array


def dense_esls(A: Array, B: Array, Q: Array, q: Array, R: Array, r: Array) -> DenseController:
    """Minimise xᵀQx − 2qᵀx + uᵀRu − 2rᵀu, for A (T, n, n) and B (T, n, m).

    `q` and `r` stand for the paper's Q x_d and R u_d, since no x_d exists when terms share a step.
    """
    T, n, m = B.shape
    ZA, ZB = np.zeros(((T + 1) * n, (T + 1) * n)), np.zeros(((T + 1) * n, T * m))
    for t in range(T):
        ZA[(t + 1) * n : (t + 2) * n, t * n : (t + 1) * n] = A[t]
        ZB[(t + 1) * n : (t + 2) * n, t * m : (t + 1) * m] = B[t]
    Sx = np.linalg.inv(np.eye(len(ZA)) - ZA)
    Su = Sx @ ZB

    d_u = np.linalg.solve(Su.T @ Q @ Su + R, Su.T @ q + r)
    Phi_u = np.zeros((T * m, (T + 1) * n))
    for i in range(T):  # one least-squares problem for each block column
        column, states, controls = slice(i * n, (i + 1) * n), slice(i * n, None), slice(i * m, None)
        Su_i = Su[states, controls]
        weighted = Su_i.T @ Q[states, states]
        hessian = weighted @ Su_i + R[controls, controls]
        Phi_u[controls, column] = -np.linalg.solve(hessian, weighted @ Sx[states, column])
    Phi_x = Sx + Su @ Phi_u

    K = np.linalg.solve(Phi_x.T, Phi_u.T).T
    return DenseController(K, d_u - K @ (Su @ d_u), Phi_x, Phi_u)
