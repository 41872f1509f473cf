from dataclasses import replace

import jax
import numpy as np
import pytest
from internals import fold_order, job_for
from made_up_study import DESIGN, FULL, MODEL, PROXIES, ROWS, measure, new_study

from mwptd_jax.results import SimulationResult
from mwptd_jax.results.replications import Fits, interval_ends
from mwptd_jax.simulation.running import Runner

pytestmark = pytest.mark.slow

CHOSEN = (FULL.z - FULL.z_pred).rank().to_numpy() <= 40
SHORT = replace(DESIGN, budget=150, exact=True)
LONG = replace(SHORT, budget=200, waves=4, pilot=0.25, stop_at_width=1.0)


@pytest.fixture(scope="module")
def job():
    """Its replication 0 has the table itself as its Phase I sample, and a study's random keys."""
    job = job_for(MODEL, FULL, PROXIES, LONG, ROWS)
    with jax.enable_x64(True):
        table = job.inputs.population
        order = np.resize(fold_order(0, ROWS), job.experiment.units)
        table = table._replace(sample=table.sample._replace(order=order))
    experiment = replace(job.experiment, choose=lambda key, sample, gold, chosen: chosen)
    choice = np.pad(CHOSEN, (0, experiment.units - ROWS))
    inputs = job.inputs._replace(population=table, redraw=None, choice=choice)
    return job._replace(experiment=experiment, inputs=inputs)


def run(job, goal):
    return Runner(job._replace(inputs=job.inputs._replace(goal=goal)))(np.arange(1))


def test_every_look_is_a_studys_fit_with_known_labels_and_an_extension(job):
    study = new_study(design=SHORT, known=FULL.z[CHOSEN]).run(measure)
    study.extend(50)
    study.run(measure)
    looks = jax.tree.map(lambda values: values[0, :, 0], run(job, None))
    assert looks.labels.tolist() == [90, 140, 190, 240]
    for wave, ends in enumerate(interval_ends(looks, 0.025).transpose(1, 2, 0)):
        fit = study.fit(waves=wave + 1)
        np.testing.assert_allclose(looks.estimate[wave, :3], fit.params, rtol=1e-6)
        np.testing.assert_allclose(ends, fit.conf_int().iloc[[0, 1, 2, 2]], rtol=1e-6)


def test_a_simulation_stops_where_a_study_does(job):
    widths = np.diff(interval_ends(run(job, None), 0.025)[:, 0, :, 0, -1], axis=0)[0]
    stops = set()
    for goal in (1.01 * widths[0], 1.01 * widths[2], 0.5 * widths.min()):
        design = replace(LONG, stop_at_width=goal)
        study = new_study(design=design, known=FULL.z[CHOSEN]).run(measure)
        fit = study.fit()
        result = SimulationResult(fit.params, 0.05, design, None, Fits.of(run(job, goal), 0.05))
        np.testing.assert_allclose(result.replications[["lower", "upper"]], fit.conf_int(), 1e-6)
        assert result.summary().mean_labels.tolist() == [study.status().labelled] * 3
        stops.add(len(study.waves))
    assert len(stops) == 3
