"""A new RTO method: modifier adaptation whose gain is a matrix, learnt by Broyden's update.

An RTO method seeks the input u at which the way to the target, r(u), is zero. The gain K that
gets there in one step maps every change in r to minus the change in u that caused it.
"""

import jax.numpy as jnp

import jrto


class Broyden(jrto.CustomMethod):
    first_gain: float = 0.3

    def initial_memory(self, problem, u0):
        gain = self.first_gain * jnp.eye(u0.size)
        return {"gain": gain, "u": u0, "way": jnp.zeros_like(u0)}

    def propose(self, now):
        corrected = now.correct()
        convex = now.convexify(corrected)
        solution = now.solve(convex)

        last = now.memory
        way = solution.u - now.u
        u_change = now.u - last["u"]
        way_change = way - last["way"]

        # The least change of the gain that explains the last move, whatever the inputs' units.
        miss = u_change + last["gain"] @ way_change
        weights = way_change / now.scale**2
        size = weights @ way_change
        has_moved = jnp.any(u_change != 0) & (size > 0)
        update = jnp.outer(miss, weights) / jnp.where(has_moved, size, 1)
        gain = jnp.where(has_moved, last["gain"] - update, last["gain"])

        memory = {"gain": gain, "u": now.u, "way": way}
        return jrto.Move(solution, now.filter(solution, gain), memory)


if __name__ == "__main__":
    reactor = jrto.problems.load("williams-otto-reactor")
    print(jrto.run(reactor.problem, reactor.plant, Broyden(), u0=reactor.u0))
