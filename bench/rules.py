"""python -m bench.rules [SEEDS] [CASE ...]: the autopilot under operators' rules, and on plants that trip.

Each row is one plant over many seeds. `best` is the least cost that the limit, the trips and the grid allow.
"""

import itertools
import sys

import jax.numpy as jnp
import numpy as np

import jrto

NOISE = np.array([0.1, 0.03])
BOTH = dict(max_move=1, resolution=1)


def outputs(n, exact):
    """A cost and an impurity. Each further pair of inputs repeats the first two, a little shifted."""
    pairs = n // 2
    shift = np.repeat(np.linspace(0, -1, pairs), 2)

    def function(x):
        a, b = x[0::2] - shift[0::2], x[1::2] - shift[1::2]
        if exact:
            cost = 0.5 * (a - 8.5) ** 2 + 0.6 * (b - 6.5) ** 2 + jnp.sin(a / 3)
            impurity = 0.5 * a + 0.35 * b + 0.4 * jnp.sin(b / 3)
        else:
            cost, impurity = 0.5 * (a - 8) ** 2 + 0.5 * (b - 7) ** 2, 0.45 * a + 0.4 * b
        return jnp.array([cost.mean(), impurity.mean()])

    return function


def region(normal=(), edge=1.0, centre=(), radius=0.0):
    """Where the plant trips: beyond a plane, or in a ball."""

    def trips(x):
        padded = lambda values: jnp.asarray(np.pad(np.array(values, float), (0, x.size - len(values))))
        is_beyond = padded(normal) @ x > jnp.asarray(np.array([edge]))[0]
        return is_beyond | (jnp.linalg.norm(x - padded(centre)) < jnp.asarray(np.array([radius]))[0])

    return trips


CASES = {  # The inputs, the rules, the trips, and the experiments.
    "rules": (2, BOTH, region(), 20),
    "rules-wall": (2, BOTH, region([1], 5.2), 25),
    "fine": (2, dict(max_move=1, resolution=0.1), region(), 25),
    "coarse": (2, dict(max_move=2, resolution=2), region(), 25),
    "mixed": (2, dict(max_move=1, resolution=[1, 0]), region(), 25),
    "wall": (2, {}, region([1], 5.2), 25),
    "early-wall": (2, {}, region([1], 4.0), 25),
    "oblique": (2, {}, region([1, -0.5], 2.2), 25),
    "across": (2, {}, region([1, 1], 9.5), 25),
    "ball": (2, {}, region(centre=[6, 5], radius=1.0), 25),
    "ball-on-the-way": (2, {}, region(centre=[4.3, 4], radius=0.8), 25),
    "wall-4": (4, {}, region([1], 5.2), 40),
    "oblique-4": (4, {}, region([1, 0, 1], 9.5), 40),
    "rules-8": (8, dict(max_move=1, resolution=0.5), region(), 50),
}


def campaigns(name, seeds):
    n, rules, trips, steps = CASES[name]
    limit = lambda x, y: y[1:] - 5
    problem = jrto.Problem(outputs(n, False), lambda x, y: y[0], constraints=limit, lower=[0.0] * n, upper=[10.0] * n)
    settings = dict(model_error=[10, 1], acceptable_loss=0.3, small_step=0.1, noise=NOISE, start=[2.0] * n)
    autopilot = jrto.Autopilot(problem, **settings, **rules)
    plant = lambda x: jnp.where(trips(x), jnp.nan, outputs(n, True)(x))
    return [jrto.simulate(autopilot, plant, steps, key=seed) for seed in seeds], plant


def least_cost(plant, resolution):
    """By trying every point of the grid, or of a fine one. Only for two inputs."""
    axes = [np.arange(0, 10.001, step or 0.02) for step in np.broadcast_to(resolution, 2)]
    y = np.asarray(jrto.sweep(plant, np.array(list(itertools.product(*axes))), progress=False))
    return y[y[:, 1] <= 5, 0].min()


def report(name, seeds):
    n, rules, _, _ = CASES[name]
    runs, plant = campaigns(name, seeds)
    u, y, kind = (np.array([getattr(run, field) for run in runs]) for field in ("u", "y", "kind"))
    assert np.abs(np.diff(u, axis=1)).max() <= rules.get("max_move", np.inf) + 1e-9
    trips, final = np.isnan(y[..., 0]).sum(axis=1), np.nan_to_num(y[:, -1, 0], nan=np.inf)
    best = f"{least_cost(plant, rules.get('resolution', 0)):.2f}" if n == 2 else "?"
    print(
        f"{name:16} final cost {np.median(final):.2f}, worst {final.max():.2f} (best {best}); "
        f"trips {trips.mean():.1f}, most {trips.max()}; past the limit {np.mean(y[..., 1] > 5):.1%}; "
        f"{np.median((kind != 2).sum(axis=1)):.0f} experiments; {np.mean(kind[:, -1] == 2):.0%} stand by",
        flush=True,
    )
    return runs


if __name__ == "__main__":
    for case in sys.argv[2:] or CASES:
        report(case, range(int(sys.argv[1]) if sys.argv[1:] else 40))
