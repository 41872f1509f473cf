"""Run chunks of replications on a Dask cluster."""

import pickle
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING
from uuid import uuid4

import jax
import numpy as np

from ..errors import InputError, MwptdError
from .identity import changed_code, job_fingerprints
from .jobs import Job
from .outcomes import Chunk, Outcome
from .running import Runner

if TYPE_CHECKING:
    from distributed import Client

CHUNK_SIZE = 32
POLL_SECONDS = 0.02
_UNPACKING = threading.Lock()


class _Installed:
    """What a worker holds of a job. As a Dask plugin it reaches each worker once, including
    those that join later, and does not go down with any one of them."""

    def __init__(self, job: Job, vectorize: bool | None, chunk_size: int | None) -> None:
        from distributed.protocol.pickle import dumps

        # As bytes, since Dask would unpickle outside our scope and round JAX arrays to float32.
        self.packed, self.x64 = dumps(job), jax.config.read("jax_enable_x64")
        self.fingerprints = job_fingerprints(job)
        self.vectorize, self.chunk_size = vectorize, chunk_size
        self.runner: Runner | None = None

    def run(self, numbers: np.ndarray) -> Outcome:
        with _UNPACKING:
            self.runner = self.runner or Runner(self._unpack(), self.vectorize, self.chunk_size)
        return self.runner(numbers)

    def _unpack(self) -> Job:
        """The job, unpickled in float64. It raises if its code gives other numbers here."""
        with jax.enable_x64(self.x64):  # this imports the user's modules as the client did
            pickle.loads(self.packed)
        with jax.enable_x64(True):
            job: Job = pickle.loads(self.packed)
        if changed := changed_code(self.fingerprints, job_fingerprints(job)):
            raise InputError(
                f"The {' and '.join(changed)} gives other numbers on a Dask worker than here. "
                "Workers import your modules afresh: give them the same files and versions, and "
                "pass settings in a closure, not in a module's variable."
            )
        return job


def _run_on_worker(name: str, numbers: np.ndarray) -> Outcome:
    from distributed import get_worker

    installed = get_worker().plugins[name]
    assert isinstance(installed, _Installed)
    return installed.run(numbers)


def run_on_cluster(
    client: "Client", job: Job, numbers: np.ndarray, chunk_size: int | None, vectorize: bool | None
) -> Iterator[Chunk]:
    """Chunks as they finish. The scheduler runs a lost worker's chunks again."""
    if not hasattr(client, "register_plugin"):
        raise InputError(f"executor must be a dask.distributed.Client, not {client!r}.")
    if client.status == "closed":
        raise InputError("The Dask client is closed. Pass one that is connected.")
    from distributed import KilledWorker, WorkerPlugin, as_completed

    plugin = type("Simulation", (_Installed, WorkerPlugin), {})(job, vectorize, chunk_size)
    name, size = f"mwptd-{uuid4().hex}", chunk_size or CHUNK_SIZE
    client.register_plugin(plugin, name=name)
    chunks = [numbers[i : i + size] for i in range(0, len(numbers), size)]
    futures = {client.submit(_run_on_worker, name, chunk, pure=False): chunk for chunk in chunks}

    def stopped(cause: str) -> MwptdError:
        left = sum(map(len, futures.values()))
        return MwptdError(
            f"The simulation stopped with {left} of {len(numbers)} replications to go: {cause}. "
            "With checkpoint=, finished replications are kept and the same call resumes."
        )

    try:
        finished = as_completed(list(futures), with_results=True, loop=client.loop)
        while futures:
            while not finished.has_ready():  # a closed client would never wake a plain wait
                if client.status != "running":
                    raise stopped("its work was cancelled, as the Dask client was disconnected")
                time.sleep(POLL_SECONDS)
            future, outcome = next(finished)
            if not isinstance(outcome, Outcome):
                raise stopped("its work was cancelled on the Dask cluster, as by a restart")
            yield futures.pop(future), outcome
    except KilledWorker as error:
        raise stopped("Dask workers kept dying. Try a smaller chunk_size to save memory") from error
    finally:
        if client.status == "running":
            client.cancel(list(futures))
            client.unregister_worker_plugin(name)
