"""The compiled fit and wave, run on real data.

Everything here runs inside `jax.enable_x64(True)`, which the caller opens.
"""
