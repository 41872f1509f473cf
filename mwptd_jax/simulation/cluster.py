"""Run chunks of replications on a Dask cluster."""

from collections.abc import Iterator
from typing import Any
from uuid import uuid4

import numpy as np

from ..errors import InputError
from .jobs import Job
from .replication import Outcome
from .running import Runner

CHUNK_SIZE = 32


class _Installed:
    """What a worker holds of a job. As a Dask plugin it reaches each worker once, including
    those that join later, and does not go down with any one of them."""

    def __init__(self, job: Job, vectorize: bool | None) -> None:
        self.job, self.vectorize = job, vectorize
        self.runner: Runner | None = None

    def run(self, numbers: np.ndarray) -> Outcome:
        self.runner = self.runner or Runner(self.job, self.vectorize)
        return self.runner(numbers)


def _run_on_worker(name: str, numbers: np.ndarray) -> Outcome:
    from distributed import get_worker

    installed: Any = get_worker().plugins[name]
    return installed.run(numbers)


def run_on_cluster(
    client: Any, job: Job, numbers: np.ndarray, chunk_size: int | None, vectorize: bool | None
) -> Iterator[tuple[np.ndarray, Outcome]]:
    """Chunks as they finish. The scheduler runs a lost worker's chunks again."""
    if not hasattr(client, "register_plugin"):
        raise InputError(f"executor must be a dask.distributed.Client, not {client!r}.")
    from distributed import WorkerPlugin, as_completed

    plugin = type("Simulation", (_Installed, WorkerPlugin), {})(job, vectorize)
    name, size = f"mwptd-{uuid4().hex}", chunk_size or CHUNK_SIZE
    client.register_plugin(plugin, name=name)
    chunks = [numbers[i : i + size] for i in range(0, len(numbers), size)]
    futures = {client.submit(_run_on_worker, name, chunk, pure=False): chunk for chunk in chunks}
    try:
        for future, outcome in as_completed(list(futures), with_results=True, loop=client.loop):
            yield futures.pop(future), outcome
    finally:
        client.cancel(list(futures))
        client.unregister_worker_plugin(name)
