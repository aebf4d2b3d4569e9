"""The second stage of a step: the model is made to agree with the plant at the applied input.

A method can only come to rest at the plant's optimum if the problem that it solves has the plant's
values and gradients there. So affine terms, the *modifiers*, are added to the problem at each
applied input uₖ. The *structure* says where they go. A subscript p marks what the plant gave.

`_whole_model.py` holds the structures that treat the model as a black box:

    D   the cost and each limit φ    φ(u) + (φₚ − φ)(uₖ) + ∇(φₚ − φ)(uₖ)·(u − uₖ)
    I   the model's outputs y        y(u) + (yₚ − y)(uₖ) + ∇(yₚ − y)(uₖ)·(u − uₖ)

`_submodels.py` holds those that correct each submodel y = f(z) inside a network. R is the part of
the plant's dy/du that f misses, and (dz/du)⁺ the pseudo-inverse of the plant's dz/du:

    A   in the network's inputs u    f(z) + yₚ − f(zₚ) + R·(u − uₖ)
    B   in its own inputs z          f(z) + yₚ − f(zₚ) + R·(dz/du)⁺·(z − zₚ)

D and I are in chapters 2 and 3 of Papasavvas's thesis, and A and B in chapter 5.

To add a structure:

1. Write a function like `correct_outputs` in `_whole_model.py`, which is the shortest. `Correction`
   in `_structures.py` describes its arguments and results. It is traced by JAX, and the corrected
   functions must be Equinox modules that hold their modifiers as fields, like `_Modified`. A
   closure would hide those arrays from the solvers, which give derivatives by the fields alone.
2. Enter it under its letter in `_CORRECTIONS` in `_structures.py`. Every method that takes a
   structure then accepts that letter.
3. Describe it above, in the docstring of `correct`, in the help of `--structure` in `_cli/_app.py`,
   and in the table of `docs/methods.md`.

`test_every_structure_gives_the_plants_cost_and_limits` then checks its values and gradients, on a
network whose outputs have both signs.
"""
