"""From a model, a table and a design to the arrays that the JAX layers take.

Everything here runs inside `jax.enable_x64(True)`, which the caller opens.
"""
