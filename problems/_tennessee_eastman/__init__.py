"""The process of Downs and Vogel (1993) at steady state, with a model after Ricker and Lee (1995).

Vectors run over the components A to H. A, B and C do not condense, F is a by-product, and G and
H are the products.
"""
