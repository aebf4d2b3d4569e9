import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, quick
from scipy.optimize import fsolve

import jrto
from jrto import Network, Status, Submodel, problems
from jrto._corrections._structures import _CORRECTIONS
from jrto.kernels._linalg._dense import pseudo_inverse


def random_network(seed, cyclic):
    """A function from weights to a network. One submodel reads only a disturbance, so the next has J_z = 0."""
    rng = np.random.default_rng(seed)
    outputs = [("a",), ("b", "c"), ("e",), ("f",)]
    reads = [["u1", "u2", "u3"], ["a", "u2"], ["a", "b", "c"], ["u1", "u2", "u3", "e"]]
    for index in range(3):
        later = [name for names in outputs[index + 1 :] for name in names]
        reads[index] += [str(rng.choice(later))] if cyclic else []
    outputs, reads = [*outputs, ("still",), ("stiller",)], [*reads, ["d"], ["still"]]
    order = rng.permutation(len(outputs))

    def network(weights):
        def part(i):
            matrix = weights[i, : len(outputs[i]), : len(reads[i])]
            return Submodel(lambda z: jnp.tanh(matrix @ z + 0.3) + 0.05 * z[0] ** 2, reads[i], outputs[i])

        return Network(["u1", "u2", "u3", "d"], [part(i) for i in order])

    return network


@pytest.mark.parametrize("structure", _CORRECTIONS)
def test_every_structure_gives_the_plants_cost_and_limits(structure):
    network = random_network(0, cyclic=False)

    def problem_on(weights):
        return jrto.Problem(
            network(weights),
            lambda x, y: y @ y,
            constraints=lambda x, y: y[:2] ** 2 - x[0],
            equalities=lambda x, y: y[2:3] * y[3:4],
            lower=[-1] * 3,
            upper=[1] * 3,
            disturbances=[0.4],
        )

    def criteria(problem, u):
        return jnp.hstack([problem.cost_at(u), problem.constraints_at(u), problem.equalities_at(u)])

    def mismatch(model_weights, plant_weights, u):
        plant = problem_on(plant_weights)
        measured = plant.outputs_at(u), jax.jacfwd(plant.outputs_at)(u)
        corrected = jrto.correct(problem_on(model_weights), structure, u, *measured)
        error = lambda v: criteria(corrected, v) - criteria(plant, v)
        return error(u), jax.jacfwd(error)(u)

    rng = np.random.default_rng(0)
    weights = rng.uniform(-0.5, 0.5, (2, 6, 2, 4))
    for difference in quick(mismatch)(*weights, rng.uniform(-1, 1, 3)):
        close(difference, 0, 1e-8)


@pytest.mark.parametrize("structure", ["A", "B", ("B", "A", "B", "B", "A", "B")])
@pytest.mark.parametrize(("seed", "cyclic"), [(0, False), (1, False), (2, True), (3, True)])
def test_corrected_networks_match_the_plant(structure, seed, cyclic):
    network = random_network(seed, cyclic)

    def mismatch(model_weights, plant_weights, u):
        cost = lambda x, y: y @ y
        problem = jrto.Problem(network(model_weights), cost, lower=[-1] * 3, upper=[1] * 3, disturbances=[0.4])
        plant = lambda v: network(plant_weights)(jnp.append(v, 0.4))
        measured = plant(u), jax.jacfwd(plant)(u)
        outputs = jrto.correct(problem, structure, u, *measured).outputs_at
        misses = jnp.stack(list(jrto.inconsistency(problem, structure, u, *measured).values()))
        return outputs(u) - measured[0], jax.jacfwd(outputs)(u) - measured[1], misses

    rng = np.random.default_rng(seed)
    weights = rng.uniform(-0.5, 0.5, (2, 40, 6, 2, 4))
    weights[1, :10, 0] = 0  # In these plants the signal a stands still too.
    for difference in quick(jax.vmap(mismatch))(*weights, rng.uniform(-1, 1, (40, 3))):
        close(difference, 0, 1e-8)


@pytest.mark.parametrize(
    ("rows", "columns", "rank"), [(1, 3, 1), (3, 2, 1), (4, 3, 2), (3, 5, 3), (9, 6, 5), (2, 2, 0)]
)
def test_pseudo_inverse_matches_numpy(rows, columns, rank):
    rng = np.random.default_rng(rank)
    matrices = rng.normal(size=(20, rows, rank)) @ rng.normal(size=(20, rank, columns))
    found = quick(jax.vmap(lambda a: pseudo_inverse(a, 1e-10 * jnp.abs(a).max(axis=1))))(matrices)
    close(found, np.linalg.pinv(matrices, rcond=1e-10), 1e-7)


def test_signals_in_tiny_units_keep_their_rank():
    matrix = jnp.array([[1e8, 1e8], [2e8, 2e8], [1e-8, -1e-8]])
    close(pseudo_inverse(matrix, 1e-10 * jnp.abs(matrix).max(axis=1)) @ matrix, np.eye(2))


def test_order_comes_from_the_graph_and_needs_no_solver():
    network = Network(["u"], [Submodel(jnp.sin, ["a"], ["b"]), Submodel(jnp.exp, ["u"], ["a"])])
    close(network([0.5]), [np.sin(np.exp(0.5)), np.exp(0.5)])
    assert "while" not in str(jax.make_jaxpr(network)(jnp.ones(1)))


def test_a_cycle_with_a_vector_signal_matches_scipy():
    mix = Submodel(lambda z: z[0] + 0.3 * jnp.cos(z[1:]), ["u", "back"], ["ahead"])
    split = Submodel(lambda z: 0.5 * z[::-1] ** 2 / (1 + z[0]), ["ahead"], ["back"])
    network = Network(["u"], [mix, split], {"back": [0.1, 0.2]}, sizes={"ahead": 2, "back": 2})
    expected = fsolve(lambda y: y - np.append(mix.f(np.append(0.7, y[2:])), split.f(y[:2])), np.ones(4))
    close(network([0.7]), expected)
    problem = jrto.Problem(network, lambda x, y: y[0], lower=0, upper=1)
    assert problem.names.outputs == ("ahead[0]", "ahead[1]", "back[0]", "back[1]")
    close(network.signals(expected)["back"], expected[2:])
    with pytest.raises(ValueError, match="unless the network's `sizes`"):
        Network(["u"], [mix, split], sizes={"ahead": 2})([0.7])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network(["u"], [Submodel(jnp.sin, ["uu"], ["y"])]), "submodel 'y' names the unknown signal 'uu'"),
        (lambda: Network(["u"], [Submodel(jnp.sin, ["u"], ["y"])] * 2), "signal 'y' is produced twice"),
        (lambda: Network(["u"], [Submodel(jnp.sin, ["u"], ["u"])]), "signal 'u' is produced twice"),
        (lambda: Network(["u"], [Submodel(jnp.sin, ["u"], ["y"])], {"w": 1}), "guess names the unknown signal 'w'"),
        (lambda: Network(["u"], [Submodel(jnp.sin, ["u"], ["y", "w"])])([1]), "'y, w' .* expected 2, got 1"),
        (lambda: Network(["u"], [Submodel(jnp.sin, ["u"], ["y"])])([1, 2]), "make 1 numbers, but x has 2"),
        (lambda: Network(["u"], [Submodel(np.sin, ["u"], ["y"], name="pump")])([1]), "cannot trace submodel 'pump'"),
        (lambda: jrto.run(swapped()[0], swapped()[1], jrto.MA(("A",))), "one entry per submodel"),
    ],
)
def test_mistakes_name_the_signal_or_submodel(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def swapped():
    parts = [Submodel(jnp.square, ["u2"], ["heat"], name="heater"), Submodel(lambda z: z @ z, ["u1", "u2"], ["loss"])]
    problem = jrto.Problem(Network(["u1", "u2"], parts), lambda x, y: y.sum(), lower=[-1, -1], upper=[1, 1])
    return problem, lambda u: jnp.array([(u[0] - 0.5) ** 2, u @ u])


def test_an_inconsistent_model_is_reported_and_never_converged():
    result = jrto.run(*swapped(), jrto.MFCA("B"), u0=[0.9, 0.9])
    assert result.status == Status.INCONSISTENT and "Submodel 'heater' is inconsistent" in str(result)
    assert result.inconsistency[1] == 0
    mended = jrto.run(*swapped(), jrto.MFCA(("A", "B")), u0=[0.9, 0.9])
    assert mended.status == Status.CONVERGED
    close(mended.u[-1], [0.25, 0], 1e-7)


def test_a_postprocess_acts_on_corrected_outputs_and_must_spare_the_plants():
    def fractions(postprocess):
        part = Submodel(lambda z: jnp.array([z[0], 1 - z[0]]), ["u"], ["a", "b"], postprocess=postprocess)
        return jrto.Problem(Network(["u"], [part]), lambda x, y: y[0], lower=0, upper=1)

    measured = [0.5], [0.25, 0.75], [[1.5], [-1.5]]
    problem = fractions(lambda y: jnp.maximum(y, 0) / jnp.maximum(y, 0).sum())
    close(jrto.correct(problem, "A", *measured).outputs_at([0.0]), [0, 1])
    assert jrto.inconsistency(problem, "A", *measured) == {"a, b": 0}
    assert jrto.inconsistency(fractions(lambda y: 2 * y), "A", *measured)["a, b"] > 0


@pytest.mark.parametrize("structure", ["A", "B", ("B",)])
def test_a_plain_function_is_one_submodel(structure):
    problem = jrto.Problem(jnp.exp, lambda x, y: y[0] ** 2, lower=-1, upper=1)
    corrected = jrto.correct(problem, structure, [0], [3], [[2]])
    close(corrected.outputs_at([1]), [np.e + 2 + 1])


@pytest.mark.parametrize(
    "method", [jrto.QNMA("A"), jrto.ISO("B"), jrto.MA("A"), jrto.MFCA(("B", "A")), jrto.KMFCA("B"), jrto.KMFCaA("A")]
)
def test_every_method_reaches_the_optimum_through_a_network(method):
    study = problems.study(1)[-1]
    problem, plant = study.build(study.models[20000])
    result = jrto.run(problem, plant, method, u0=[-0.4], steps=80)
    assert result.status == Status.CONVERGED
    close(result.u[-1], [0.081572149], 1e-7)


def test_the_reactor_as_a_network():
    benchmark = problems.load("williams-otto-reactor-network")
    corners = np.array(np.meshgrid([3, 4.5], [6, 11], [80, 105])).reshape(3, -1).T
    close(*quick(jax.vmap(lambda u: (problems.reactor_network()(u), problems.ReactorModel()(u))))(corners))
    result = jrto.run(benchmark.problem, benchmark.plant, jrto.KMFCaA("B"), u0=benchmark.u0, steps=80)
    assert result.status == Status.CONVERGED
    close(result.u[-1], [3.858376, 9.303061, 91.121224], 1e-5)


def test_a_plant_network_is_matched_to_the_model_by_name():
    parts = [
        Submodel(lambda z: (z - 0.5) ** 2, ["a"], ["first"]),
        Submodel(lambda z: (z + 0.5) ** 2, ["b"], ["second"]),
    ]
    problem = jrto.Problem(Network(["a", "b"], parts), lambda x, y: y[0] - y[1], lower=[-1, -1], upper=[1, 1])
    close(jrto.optimum(problem, Network(["b", "a"], parts[::-1])).u, [0.5, 1])
    with pytest.raises(ValueError, match="signal 'second' stands elsewhere in the plant"):
        jrto.optimum(problem, Network(["a", "b"], [parts[1], Submodel(jnp.sin, ["a"], ["other"])]))
