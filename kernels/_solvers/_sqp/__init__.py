"""Sequential quadratic programming (SQP), with exact Hessians and an ℓ1 merit function.

A program asks for the least cost f(x) subject to constraints cᵢ(x) ≤ 0 or cᵢ(x) = 0, and to bounds.
At each point, SQP solves a quadratic program (QP) for a step d,

    minimise ∇fᵀd + ½ dᵀHd    subject to    cᵢ + ∇cᵢᵀd ≤ 0 (or = 0) and the bounds,

where H is the Hessian of the Lagrangian f + Σ λᵢcᵢ. A line search then decides how much of the step
to take. The method is that of chapter 18 in Nocedal and Wright, *Numerical Optimization*.

Each part has a module:

    _iteration     the loop, which calls the parts below in this order
    _trial         evaluates the program at a point
    _lengths       how near that point may be to a singularity
    _line_search   accepts or refuses that point, and chooses the next one to try
    _scaling       the typical sizes of the cost and the constraints
    _hessian       makes H positive definite
    _subproblem    the QP, relaxed so that it always has a solution
    _stopping      the test of convergence
    _verdict       checks the optimality conditions at the point to be returned
    _saddles       moves on from a stationary point that may be no minimum
    _minimum       the result, and its derivatives

`_state` holds the records that last from one pass of the loop to the next.

A *quick* solve, `sqp`, serves the subproblems of a run, which start warm and are checked by the
run's own verdict. A *thorough* one serves users: it adds `_verdict` and `_saddles`, and `_restarts`
repeats it with other settings until it succeeds.
"""

from ._iteration import sqp
from ._minimum import Minimum, blank_minimum, differentiable, is_solved
from ._restarts import thorough_minimum

__all__ = ["Minimum", "blank_minimum", "differentiable", "is_solved", "sqp", "thorough_minimum"]
