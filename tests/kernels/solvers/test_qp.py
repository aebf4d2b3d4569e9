import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_differences, close
from scipy.optimize import linprog, minimize

from jrto import Status
from jrto.kernels import solve_qp


def random_qp(rng, n, m, p):
    root, inside = rng.normal(size=(n, n)), rng.normal(size=n)
    G, A = rng.normal(size=(m, n)), rng.normal(size=(p, n))
    return root @ root.T + 0.1 * np.eye(n), 5 * rng.normal(size=n), G, G @ inside + rng.uniform(0, 1, m), A, A @ inside


def scipy_qp(P, q, G, h, A, b):
    rows = [
        {"type": "ineq", "fun": lambda x: h - G @ x, "jac": lambda x: -G},
        {"type": "eq", "fun": lambda x: A @ x - b, "jac": lambda x: A},
    ]
    cost, gradient = lambda x: x @ P @ x / 2 + q @ x, lambda x: P @ x + q
    return minimize(cost, 0 * q, jac=gradient, constraints=rows, method="SLSQP", tol=1e-14).x


@pytest.mark.parametrize(("n", "m", "p"), [(1, 3, 0), (2, 5, 0), (3, 8, 1), (7, 12, 2), (20, 30, 5)])
def test_agrees_with_scipy(n, m, p):
    rng = np.random.default_rng(n)
    for _ in range(25):
        P, q, G, _, A, _ = data = random_qp(rng, n, m, p)
        found = solve_qp(*data)
        assert found.status == Status.CONVERGED
        close(found.x, scipy_qp(*data), 1e-5)
        close(P @ found.x + q + np.vstack([G, A]).T @ found.multipliers, 0)
        assert (found.multipliers[:m] >= 0).all()


def test_duplicate_and_opposite_rows_change_nothing():
    rng = np.random.default_rng(0)
    for _ in range(40):
        P, q, G, h, A, b = data = random_qp(rng, 4, 5, 1)
        found = solve_qp(P, q, np.vstack([G, 3 * G, A, -A]), np.concatenate([h, 3 * h, b, -b]))
        assert found.status == Status.CONVERGED
        close(found.x, scipy_qp(*data), 1e-5)


def test_linear_programs_agree_with_scipy():
    rng = np.random.default_rng(1)
    for _ in range(20):
        _, q, G, h, _, _ = random_qp(rng, 3, 4, 0)
        G, h = np.vstack([G, np.eye(3), -np.eye(3)]), np.append(h, [9] * 6)
        found = solve_qp(np.zeros((3, 3)), q, G, h)
        assert found.status == Status.CONVERGED
        close(found.x, linprog(q, G, h, bounds=(None, None)).x, 1e-6)


def test_no_constraints_infinite_limits_and_zero_linear_term():
    close(solve_qp([[2, 0], [0, 4]], [2, -4]).x, [-1, 1])
    close(solve_qp(np.eye(2), [0, 0], np.eye(2), [np.inf, -1]).x, [0, -1])
    close(solve_qp(np.eye(2), [0, 0], np.eye(2), [0, 0]).x, [0, 0])


@pytest.mark.parametrize(
    ("P", "q", "G", "h", "status"),
    [
        (np.eye(2), [0, 0], [[1, 1], [-1, -1]], [0, -1], Status.INFEASIBLE),
        (np.eye(2), [0, 0], [[0, 0], [1, 0]], [-1, 1], Status.INFEASIBLE),
        (np.eye(2), [np.nan, 0], np.eye(2), [1, 1], Status.NONFINITE),
        (np.diag([1, 0]), [0, 1], np.eye(2), [1, 1], Status.SOLVER_FAILED),
        (np.diag([1, -1]), [0, 0], np.eye(2), [1, 1], Status.SOLVER_FAILED),
    ],
)
def test_failure_is_a_status(P, q, G, h, status):
    assert solve_qp(P, q, G, h).status == status


def test_both_modes_match_differences():
    P, q, G, h, A, b = random_qp(np.random.default_rng(3), 3, 4, 1)

    def solution(t):
        found = solve_qp(P + t[0] * np.eye(3), q * (1 + t[1]), G + t[2], h + t[3], A, b + t[4])
        return jnp.append(found.x, found.multipliers)

    expected = central_differences(solution, np.zeros(5))
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(solution)(jnp.zeros(5)), expected, 1e-5)


def test_shape_errors_give_expected_and_actual():
    with pytest.raises(ValueError, match=r"P has the wrong shape: expected \(2, 2\), got \(3, 3\)"):
        solve_qp(np.eye(3), [1, 2])
    with pytest.raises(ValueError, match="G and h must be given together"):
        solve_qp(np.eye(2), [1, 2], G=np.eye(2))


def test_more_rows_than_variables_may_meet_at_the_minimum():
    rng = np.random.default_rng(0)
    for _ in range(100):
        P, _, G, _, _, _ = random_qp(rng, 3, 10, 0)
        found = solve_qp(P, -G.T @ rng.uniform(0, 1, 10), G, np.zeros(10))
        assert found.status == Status.CONVERGED
        close(found.x, 0)
        close(jax.tree.leaves(found.residuals), 0)


def test_residuals_show_a_contradiction():
    assert solve_qp(np.eye(2), [0, 0], [[1, 1], [-1, -1]], [0, -1]).residuals.feasibility > 0.1


def test_badly_scaled_linear_programs_are_infeasible_only_if_they_are():
    rng = np.random.default_rng(0)
    G, inside = rng.normal(size=(200, 7, 4)), rng.normal(size=(200, 4, 1))
    h = (G @ inside)[..., 0] + rng.uniform(0.1, 1, (200, 7))
    q = -G.sum(axis=1)
    G[100:, -1], h[100:, -1] = -G[100:, 0], -h[100:, 0] - 1  # The second half contradict themselves.
    units = 10 ** rng.uniform(-3, 3, (200, 4))
    programs = tuple(part.astype("float32") for part in (np.zeros((200, 4, 4)), q * units, G * units[:, None], h))
    is_infeasible = jax.vmap(solve_qp)(*programs).status == Status.INFEASIBLE
    assert not is_infeasible[:100].any()
    assert is_infeasible[100:].mean() > 0.7
