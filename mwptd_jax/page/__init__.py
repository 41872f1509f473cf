"""The web page on which people label. Nothing here imports JAX: other processes draw and fit."""
