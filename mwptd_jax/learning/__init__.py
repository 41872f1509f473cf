"""Models of the expensive columns, cross-fitted, and the estimator that uses them. Plain JAX."""
