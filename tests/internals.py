"""What tests of behaviour need from inside the package. A change of structure mends it here.

Only the tests of one internal part, such as a kernel, import that part themselves.
"""

import shlex

import jax

from mwptd_jax.cli import build_parser
from mwptd_jax.cli.options.families import model_from
from mwptd_jax.core.draws import derive_key
from mwptd_jax.fitting.waves import draw_wave
from mwptd_jax.kernels.compiling import compiled, compiler_options
from mwptd_jax.models.families import OUTCOME
from mwptd_jax.preparation.features import fold_order
from mwptd_jax.preparation.options import Options
from mwptd_jax.preparation.problem import encode, read, weighted_problem
from mwptd_jax.preparation.samplers import resolve_target
from mwptd_jax.simulation import api as simulation_api
from mwptd_jax.simulation.jobs import Setting
from mwptd_jax.tables import Roles

__all__ = [
    "OUTCOME",
    "build_parser",
    "compiled",
    "derive_key",
    "encode",
    "fold_order",
    "model_from",
    "read",
    "simulation_api",
]


def hasty_jit(function):
    """`jax.jit` with no optimising, which would take most of a small test's time."""
    return jax.jit(function, compiler_options=compiler_options("haste"))


def wave_after(model, table, proxies, design, probabilities, wave):
    """The wave that follows a record of earlier ones, which a `Study` would have to draw itself."""
    return draw_wave(model, table, Roles.of(proxies), design, probabilities, wave, seed=0)


def problem_of(model, data, **options):
    """A model and a table as `fit` prepares them, with nothing compiled."""
    return weighted_problem(model, data, None, Options(**options))[0]


def target_of(target, layout):
    return resolve_target(target, None, layout)


def model_of_flags(flags):
    """The model that these flags give a study."""
    return model_from(build_parser().parse_args(["fit", "d.csv", *shlex.split(flags)]), stored=True)


def job_for(model, table, proxies, design, n):
    """The job behind a call of `simulate`."""
    with jax.enable_x64(True):
        return Setting.of(model, table, Options(proxies=proxies)).job(design, n)[0]
