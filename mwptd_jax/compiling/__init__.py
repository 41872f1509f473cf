"""How programs are compiled and kept, without touching JAX's global settings."""
