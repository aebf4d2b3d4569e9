"""Random programs with nested control flow, on the native back end against XLA."""

import itertools
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native_helpers import STYLES, Native, Route, assert_same, on_xla

LANES = 1, 2, 4, 8, 16
SHAPES = (), (3,), (3,), (5,), (3, 3), (2, 5)
FLOAT, INTEGER, FLAG = map(np.dtype, ("float64", "int32", "bool"))
INPUTS = [((), FLOAT), ((3,), FLOAT), ((5,), FLOAT), ((3, 3), FLOAT), ((), INTEGER), ((3,), INTEGER)]


def form(x):
    return x.shape, x.dtype


def wrapped(x):
    """Within -8 to 8. Floats thus stay small whole numbers, so neither FMA nor the order of a sum changes them."""
    return x - 17 * lax.stop_gradient(jnp.floor((x + 8.5) / 17)) if x.dtype == FLOAT else lax.rem(x, np.int32(9))


class Writer:
    """Traces random statements, each of which adds to a pool of values. The same seed gives the same program."""

    def __init__(self, seed, pool, depth, *, rounds=False, differentiable=False):
        self.random, self.pool, self.depth = random.Random(seed), list(pool), depth
        self.rounds, self.differentiable = rounds, differentiable

    def any_form(self):
        return self.random.choice(SHAPES), self.random.choice([FLOAT, FLOAT, FLOAT, INTEGER, FLAG])

    def some_forms(self):
        return [self.any_form() for _ in range(self.random.randint(1, 2))]

    def value(self, shape, dtype):
        """One from the pool, more often a recent one. Now and then a constant, which all lanes share."""
        if self.random.random() < 0.06:
            numbers = [self.random.randint(-2, 4) for _ in range(math.prod(shape))]
            return jnp.asarray(np.reshape(numbers, shape).astype(dtype))
        fitting = [x for x in self.pool if form(x) == (shape, dtype)]
        choices = fitting if fitting and self.random.random() < 0.7 else self.pool
        x = choices[max(self.random.randrange(len(choices)) for _ in range(2))]
        if x.shape != shape:
            size = math.prod(shape)
            flat = jnp.roll(x.ravel(), 1) if x.size < size else x.ravel()[self.random.randint(0, x.size - size) :]
            x = lax.concatenate([flat] * -(-size // flat.size), 0)[:size].reshape(shape)
        return x if x.dtype == dtype else x > 0 if dtype == FLAG else x.astype(dtype)

    def values(self, forms):
        return [self.value(*each) for each in forms]

    def block(self, forms, *, closes=True, differentiable=False):
        """A function of any arrays, which returns these forms."""
        seed, seen = self.random.random(), self.random.sample(self.pool, 2) if closes else []
        settings = {"rounds": self.rounds, "differentiable": self.differentiable or differentiable}
        return lambda *arguments: Writer(seed, [*seen, *arguments], self.depth - 1, **settings).write(forms)

    def write(self, forms, statements=3):
        plain = [self.arithmetic, self.arithmetic, self.rearrangement, self.lookup, self.update, self.reduction]
        nested = [self.branch, self.switch, self.scan, self.shared_call, self.batch]
        if not self.differentiable:
            nested += [self.loop, self.loop, self.gradient]
        made = []
        for _ in range(self.random.randint(statements // 2, statements)):
            made += (new := self.random.choice(nested if self.random.random() < 0.3 * self.depth else plain)())
            self.pool += new
        results = self.values(forms)
        # Little should be dead code, but some results should pass through untouched.
        for x in made:
            k = self.random.randrange(len(results))
            if results[k].dtype != FLAG and self.random.random() < 0.6:
                results[k] = wrapped(results[k] + x.astype(results[k].dtype).sum(dtype=results[k].dtype))
        return results

    def arithmetic(self):
        shape, dtype = self.random.choice(SHAPES), self.random.choice([FLOAT, FLOAT, INTEGER])
        a, b, flag = self.values([(shape, dtype), (shape, dtype), (shape, FLAG)])
        choices = [lambda: a + b, lambda: a * b + 1, lambda: jnp.where(flag, a, -b), lambda: jnp.where(a < b, a, b - 1)]
        if dtype == INTEGER:
            choices += [lambda: lax.div(a, b), lambda: lax.rem(np.int32(7), b), lambda: a ^ b]
        elif self.rounds:
            choices += [lambda: jnp.exp(a / 3) * b, lambda: jnp.sin(a) / (b + 0.1), lambda: jnp.log(a * a + 0.3)] * 2
        return [wrapped(self.random.choice(choices)())]

    def rearrangement(self):
        x = self.value(self.random.choice(SHAPES[1:]), self.any_form()[1])
        return [self.random.choice([jnp.flip, lambda x: x.T.reshape(x.shape), lambda x: jnp.roll(x, 1, -1)])(x)]

    def lookup(self):
        x = self.value(self.random.choice(SHAPES[1:]), self.any_form()[1])
        index = self.value(self.random.choice([(), (3,)]), INTEGER)
        if index.ndim == 0 and self.random.random() < 0.5:
            return [lax.dynamic_index_in_dim(x, index, keepdims=False)]
        return [x.at[index].get(mode=self.random.choice(["clip", "fill"]), fill_value=1)]

    def update(self):
        x, index = self.value(self.random.choice(SHAPES[1:]), FLOAT), self.value((), INTEGER)
        row = self.value(x.shape[1:], FLOAT)
        choices = [
            lambda: lax.dynamic_update_index_in_dim(x, row, index, 0),
            lambda: x.at[index].set(row),
            lambda: x.at[1].set(row),
            lambda: wrapped(x.at[self.value((3,), INTEGER)].add(1.0)),
        ]
        return [self.random.choice(choices)()]

    def reduction(self):
        matrix, vector = self.values([((3, 3), FLOAT), ((3,), FLOAT)])
        choices = [lambda: matrix @ vector, lambda: matrix.sum(0), vector.cumsum, lambda: matrix.argmax(1) * 1.0]
        return [wrapped(self.random.choice(choices)())]

    def _branches(self, count, forms):
        keep = lambda *operands: list(operands)
        return [keep if self.random.random() < 0.25 else self.block(forms) for _ in range(count)]

    def branch(self):
        forms = self.some_forms()
        flag = self.value((), FLAG) if self.random.random() < 0.7 else self.value((), INTEGER) == 0
        self.pool.append(flag)  # A branch may test it again.
        return lax.cond(flag, *self._branches(2, forms), *self.values(forms))

    def switch(self):
        forms = self.some_forms()
        return lax.switch(self.value((), INTEGER), self._branches(3, forms), *self.values(forms))

    def _carried(self):
        """The forms of a loop's state, and a function that may let the first two values change places."""
        forms = self.some_forms()
        swap = self.random.choice([lambda new, old: new, lambda new, old: [new[1], old[0], *new[2:]]])
        swap = self.random.choice([swap, swap, lambda new, old: [old[1], old[0], *new[2:]]])
        return [forms[0], *forms], swap

    def loop(self):
        forms, swap = self._carried()
        limit, body, test = self.value((), INTEGER) % 5, self.block(forms), self.block([((), FLOAT)])
        may_end_early = self.random.random() < 0.4

        def goes_on(state):
            return (state[0] < limit) & (test(*state[1])[0] < 4 if may_end_early else True)

        step = lambda state: (state[0] + 1, swap(body(state[0], *state[1]), state[1]))
        count, last = lax.while_loop(goes_on, step, (np.int32(0), self.values(forms)))
        return [count, *last]

    def _scan(self, *, differentiable=False):
        (forms, swap), length = self._carried(), self.random.choice([1, 2, 3, 3, 5])
        row = self.random.choice([(), (3,)]), FLOAT
        body, reverse = self.block([*forms, row], differentiable=differentiable), self.random.random() < 0.5

        def step(state, inputs):
            *new, output = body(*inputs, *state)
            return swap(new, state), output

        first, counts = self.values(forms), np.arange(length, dtype=INTEGER)
        return lambda rows: lax.scan(step, first, (counts, rows), reverse=reverse), self.value((length, 3), FLOAT)

    def scan(self):
        run, rows = self._scan()
        last, outputs = run(rows)
        return [*last, outputs]

    def gradient(self):
        run, rows = self._scan(differentiable=True)
        loss = lambda rows: sum(x.sum() for x in jax.tree.leaves(run(rows)) if x.dtype == FLOAT)
        # Over many steps a derivative may outgrow the whole numbers that a double holds.
        return [wrapped(jnp.clip(jax.grad(loss)(rows), -1e6, 1e6))]

    def shared_call(self):
        forms = self.some_forms()
        function = jax.jit(self.block(forms, closes=False))
        first, others = self.values(forms), self.values([((), INTEGER), ((3,), FLOAT)])
        second = function(*others, *first)
        again = lambda: function(*others, *second)
        third = lax.cond(self.value((), FLAG), again, lambda: first) if self.random.random() < 0.5 else again()
        return [*second, *third, *function(*others, *self.random.choice([first, self.values(forms)]))]

    def batch(self):
        body = self.block([((), FLOAT), ((3,), self.any_form()[1])])
        return jax.vmap(body)(*self.values([((3,), INTEGER), ((3,), FLOAT), ((3, 3), FLOAT)]))


def random_program(seed, depth=2, *, rounds=False):
    def program(*inputs):
        writer = Writer(seed, inputs, depth, rounds=rounds)
        return writer.write(INPUTS, statements=5), writer.pool[len(inputs) :]

    return jax.jit(program)


def random_cases(seed, count=21):
    generator = np.random.default_rng(seed)
    return [generator.integers(-4, 6, (count, *shape)).astype(dtype) for shape, dtype in INPUTS]


def check_program(seed, routes, depth=2):
    program, cases = random_program(seed, depth), random_cases(seed)
    expected = on_xla(program, cases)
    for route in routes:
        # XLA drops `+ 0` wherever it sees one, so the sign of a zero depends on what it has inlined.
        assert_same(Native.for_rows(program, cases, route).map(cases), expected, signed_zeros=False, note=(seed, route))


@pytest.mark.parametrize("seed", range(10))
def test_random_programs_agree_with_xla(seed):
    """Each program meets every style and every width, and together they take every route."""
    styles = list(STYLES)
    check_program(seed, [Route(styles[(seed + k) % 5], lanes, (seed + k) % 10 < 5) for k, lanes in enumerate(LANES)])


def check_independence(seed, style, depth=2):
    program, cases = random_program(seed, depth, rounds=True), random_cases(seed, 37)
    generator = np.random.default_rng(seed)
    for stack in cases[:4]:
        stack += generator.normal(size=stack.shape)
        stack[::3] = generator.choice([np.nan, np.inf, -np.inf, 1e300, -0.0], stack[::3].shape)
    alone = Native.for_rows(program, cases, Route(style))
    expected = alone.map(cases)
    assert_same(alone(*[stack[1] for stack in cases]), jax.tree.map(lambda x: x[1], expected))
    for lanes, optimise in zip(LANES, itertools.cycle([True, False])):
        kernel = Native.for_rows(program, cases, route := Route(style, lanes, optimise))
        for threads, count in (1, 37), (2, 37), (3, 20), (2, 1):
            order = generator.permutation(37)[:count]
            got = kernel.map([stack[order] for stack in cases], threads)
            assert_same(got, jax.tree.map(lambda x, order=order: x[order], expected), note=(seed, route, threads))


@pytest.mark.parametrize(("seed", "style"), [(100, "scalars"), (101, "calls"), (102, "mixed")])
def test_a_result_depends_on_its_own_case_alone(seed, style):
    check_independence(seed, style)


def assert_agree_in_lanes(function, *cases):
    function = jax.jit(function)
    expected = on_xla(function, cases)
    for route in Route("scalars"), Route("unrolled", 8, True), Route("calls", 4), Route("loops", 16, True):
        assert_same(Native.for_rows(function, cases, route).map(cases), expected, note=route)


@pytest.mark.timeout(60)
def test_a_loop_that_would_never_end_for_an_idle_lane():
    @jax.jit
    def count_down(n):
        """It ends only for a whole number that is not negative."""
        return lax.while_loop(lambda s: s[0] != 0, lambda s: (s[0] - 1, s[1] + s[0]), (n, jnp.zeros(3)))[1]

    def program(n):
        nothing, is_safe = jnp.zeros(3), (n >= 0) & (n == jnp.floor(n)) & (n < 100)
        guarded = lambda function: lax.cond(is_safe, function, lambda: nothing)
        scanned = lambda: lax.scan(lambda total, k: (total + count_down(n + k), None), nothing, jnp.arange(3.0))[0]
        # A lane that has left the outer loop would start the inner one below zero.
        descend = lambda s: (s[0] - 1, s[1] + count_down(s[0] - 1))
        nested = lax.while_loop(lambda s: is_safe & (s[0] > 0), descend, (n, nothing))[1]
        in_test = lambda: lax.while_loop(lambda k: count_down(k)[0] > 0, lambda k: k - 1, n) + nothing
        for_no_lane = lax.cond(n == 1234, lambda: count_down(-1.0), lambda: nothing)
        return guarded(lambda: count_down(n)), guarded(scanned), nested, guarded(in_test), for_no_lane

    assert_agree_in_lanes(program, np.array([3, -1, np.nan, 0, 0.5, 7, np.inf, 1, -np.inf, 2, 5]))


def test_carried_arrays_that_change_places_or_read_themselves():
    def program(x, n):
        def step(k, state):
            a, b, c, d, e = state
            return b, c, a.at[k % 3].add(c[0]), d.T + 1, jnp.flip(e.at[k].set(a[1, 1]))

        first = x, x + 1, 2 * x, x, x.ravel()
        history = lax.scan(lambda state, k: (step(k, state), state), first, jnp.arange(4), reverse=True)
        return lax.fori_loop(0, n, step, first), history, x

    assert_agree_in_lanes(program, np.arange(81.0).reshape(9, 3, 3), np.array([3, 0, 1, 12, 2, 5, -1, 4, 7]))


@pytest.mark.timeout(120)
def test_an_array_is_filled_in_place():
    """With a copy in each pass, this would take hours."""
    size = 2_000_000

    def filled(step):
        extend = lambda k, profile: profile.at[k].set(profile[k - 1] + step).at[0].set(0)
        counted = lax.fori_loop(1, size, extend, jnp.zeros(size))
        unfinished = lambda state: state[1][state[0] - 1] < (size - 1) * step
        grown = lax.while_loop(unfinished, lambda state: (state[0] + 1, extend(*state)), (1, jnp.zeros(size)))[1]
        return counted, grown

    for profile in Native(filled, [np.float64(2)], Route("scalars"))(np.float64(2)):
        assert_same(profile, 2.0 * np.arange(size))


def changing_arrays(seed):
    """A program that changes three arrays, and often reads an old one after making the new."""

    def block(choices, depth, k, arrays):
        pool = list(arrays)
        for _ in range(choices.randint(1, 5)):
            a, b = choices.choice(pool[-3:]), choices.choice(pool)
            kind, inner_seed = choices.randrange(6 if depth else 3), choices.random()
            start = tuple(choices.choices(pool, k=3))

            def inner(k, arrays, salt=0, inner_seed=inner_seed):
                return block(random.Random(inner_seed + salt), depth - 1, k, arrays)

            if kind < 3:
                pool.append(a.at[(k + kind) % 5].set((b[(k + 1) % 5] + 3 * a[k % 5] + 1) % 101))
            elif kind == 3:
                pool += lax.fori_loop(0, 3, inner, start)
            elif kind == 4:
                pool += lax.fori_loop(0, b[0] % 3, inner, start)
            else:
                pool += lax.cond(b[1] % 2 == 0, lambda x: inner(k, x), lambda x: x, start)
        return tuple(choices.choice(pool[-4:]) for _ in range(3))

    return lambda *arrays: block(random.Random(seed), 3, 1, arrays)


@pytest.mark.parametrize("seed", range(12))
def test_changes_in_place_agree_with_plain_scalars(seed):
    function, cases = changing_arrays(seed), list(np.random.default_rng(seed).integers(0, 100, (3, 9, 5)))
    expected = Native.for_rows(function, cases, Route("scalars")).map(cases)
    for route in (Route("loops"), Route("loops", 4), Route("calls")):
        assert_same(Native.for_rows(function, cases, route).map(cases), expected, note=route)
