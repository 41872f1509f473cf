"""The job behind a call of `simulate`, for the few tests that look inside a replication."""

import jax

from mwptd_jax.preparation.options import Options
from mwptd_jax.simulation.jobs import Source


def job_for(model, table, proxies, design, n):
    with jax.enable_x64(True):
        return Source.of(model, table, Options(proxies=proxies)).job(design, n)[0]
