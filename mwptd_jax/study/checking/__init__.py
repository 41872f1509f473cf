"""Read and check labels on their way into the ledger. Nothing here imports JAX."""
