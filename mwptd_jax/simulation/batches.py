"""Several replications in one call: in turn on a CPU core, or side by side on devices."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled

from .outcome import Outcome
from .replication import Experiment, Inputs, replicate

AXIS = "replications"
FREE_SHARE = 0.5  # of a device's free memory, that a batch may take
HOST_BYTES = 2**29  # for each CPU device, which reports no memory; larger batches are no faster


def in_sequence(experiment: Experiment, inputs: Inputs, numbers: Array) -> Outcome:
    """Replications one after another; negative numbers are skipped.

    One replication fits a core's cache, and no solver waits for a slower one as under `vmap`.
    """
    run = jax.jit(partial(replicate, experiment))  # traced once for both uses below
    shapes = jax.eval_shape(run, inputs, numbers[0])
    blank = jax.tree.map(lambda s: jnp.zeros((len(numbers), *s.shape), s.dtype), shapes)

    def store(i: Array, outcomes: Outcome) -> Outcome:
        return jax.tree.map(
            lambda every, one: every.at[i].set(one), outcomes, run(inputs, numbers[i])
        )

    return lax.fori_loop(0, jnp.sum(numbers >= 0), store, blank)


def in_batch(experiment: Experiment, inputs: Inputs, numbers: Array) -> Outcome:
    """Replications side by side."""
    return jax.vmap(partial(replicate, experiment, inputs))(numbers)


def on_devices(experiment: Experiment, mesh: Mesh, inputs: Inputs, numbers: Array) -> Outcome:
    """A batch on each device. Every device holds the whole population."""
    everywhere, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(
        partial(in_batch, experiment),
        mesh=mesh,
        in_specs=(everywhere, split),
        out_specs=split,
        check_vma=False,
    )
    return sharded(inputs, numbers)


def free_bytes(mesh: Mesh) -> int:
    """What a batch may take on the device that has the least to spare."""

    def spare(facts: dict[str, int] | None) -> int:
        if not facts or "bytes_limit" not in facts:
            return HOST_BYTES
        return int(FREE_SHARE * (facts["bytes_limit"] - facts.get("bytes_in_use", 0)))

    return min(spare(device.memory_stats()) for device in mesh.devices.flat)


def batch_that_fits(trial: Compiled, trial_size: int, room: int) -> int:
    """Replications for one device, from the memory of a program compiled for `trial_size`."""
    facts = trial.memory_analysis()
    if facts is None:  # this backend does not say
        return trial_size
    return max(room * trial_size // (facts.temp_size_in_bytes + facts.output_size_in_bytes), 1)
