"""Multiwave Predict-Then-Debias estimation for any JAX loss."""
