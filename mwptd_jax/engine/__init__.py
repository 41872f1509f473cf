"""The bridge from models, tables and designs to the JAX layers.

Everything here runs inside `jax.enable_x64(True)`, which the caller opens.
"""
