"""Rules, the budget and the wave step: pure JAX functions of fixed-shape arrays.

Like `mwptd_jax.core`, they work under `jit` and `vmap` inside `jax.enable_x64(True)`.
"""

from ..core.phases import Sample
from .record import Record, add_wave, empty_record
from .steps import Sampler, labelled_units, next_probabilities, select, start_learner
from .wave import pilot_probabilities, within_budget

__all__ = [
    "Record",
    "Sample",
    "Sampler",
    "add_wave",
    "empty_record",
    "labelled_units",
    "next_probabilities",
    "pilot_probabilities",
    "select",
    "start_learner",
    "within_budget",
]
