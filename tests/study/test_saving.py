import shutil
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from made_up_study import CHEAP, DESIGN, custom_model, measure, new_study, squared_error
from sklearn.linear_model import Lasso, Ridge

import mwptd_jax as mw
from mwptd_jax.storage import Ledger


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.mwptd"


def test_a_saved_study_lives_in_its_file(path):
    study = new_study()
    rows = study.next_wave()
    study.save(path)
    study.record(measure(rows[:5]))
    other = mw.Study.load(path)
    assert (other.model, other.design) == (study.model, study.design)
    assert other.next_wave().equals(rows[5:])
    other.run(measure)
    study.save(path)
    assert study.done and study.export().equals(new_study().run(measure).export())


def test_another_study_is_never_overwritten(path):
    new_study(path=path)
    for attempt in (lambda: new_study(seed=1, path=path), lambda: new_study(seed=1).save(path)):
        with pytest.raises(mw.InputError, match="different study"):
            attempt()


def test_a_custom_loss_is_passed_again_and_checked(path):
    rows = new_study(model=custom_model(), path=path).next_wave()
    with pytest.raises(mw.InputError, match="custom loss, which is never stored"):
        mw.Study.load(path)
    with pytest.raises(mw.InputError, match="other values"):
        mw.Study.load(path, custom_model(lambda t, row: jnp.sqrt(1 + squared_error(t, row))))
    with pytest.raises(mw.InputError, match="differs in names"):
        mw.Study.load(path, mw.Model(squared_error, {"z": 0.0, "a": 0.0, "b": 0.0}))
    rounded = custom_model(lambda t, row: squared_error(t, row) * (1 + 1e-12))
    assert mw.Study.load(path, rounded).next_wave().equals(rows)
    assert new_study(model=rounded, path=path).status().pending == len(rows)


def test_a_design_with_code_is_passed_again_and_checked(path):
    design = replace(DESIGN, rule=Ridge(), target=lambda theta: theta["z"] / theta["x"])
    new_study(design=design, path=path)
    for other, message in [
        (None, "Pass the design again"),
        (replace(design, budget=300), "differs in budget"),
        (replace(design, rule=Lasso()), "differs in rule"),
        (replace(design, target=lambda theta: theta["z"] * theta["x"]), "differs in target"),
    ]:
        with pytest.raises(mw.InputError, match=message):
            mw.Study.load(path, design=other)
    assert mw.Study.load(path, design=design).design is design


def test_a_stored_formula_cannot_run_code(path, tmp_path):
    settings, marker = new_study().ledger.settings, tmp_path / "marker"
    settings["model"]["formula"] = f"y ~ z + I(open('{marker}', 'w'))"
    Ledger.create(path, CHEAP, gold=["z"], settings=settings)
    with pytest.raises(mw.InputError, match="cannot be kept in a study"):
        mw.Study.load(path)
    assert not marker.exists()


def test_settings_of_the_wrong_form_are_reported_as_damage(path):
    Ledger.create(path, CHEAP, gold=["z"], settings={"seed": 0})
    with pytest.raises(mw.InputError, match="damaged"):
        mw.Study.load(path)


def test_a_version_1_study_opens_continues_and_fits(path):
    shutil.copy(Path(__file__).with_name("version1.mwptd"), path)
    study = mw.Study.load(path, custom_model())
    status = study.status()
    assert (status.completed_waves, status.unmeasurable, status.corrections) == (1, 1, 1)
    assert status.pending == len(study.next_wave()) == 63
    np.testing.assert_allclose(study.fit().params, [0.91672617, 1.0228701, 2.08385775], rtol=1e-6)
    fit = study.run(lambda rows: rows.z_true).fit()
    assert not fit.interim and abs(fit.params["z"] - 2) < 4 * fit.bse["z"]


def test_a_version_1_study_is_extended_and_the_code_that_began_it_resumes_it(path):
    shutil.copy(Path(__file__).with_name("version1.mwptd"), path)
    study = mw.Study.load(path, custom_model())
    before, data = study.export(), study.ledger.snapshot().table
    planned = study.status().planned_waves
    study.extend(60)
    resumed = new_study(data, custom_model(), design=study.design, seed=study.seed, path=path)
    assert resumed.export().equals(before)
    assert len(resumed.run(lambda rows: rows.z_true).waves) == planned + 1
    assert resumed.waves.expected.iloc[-1] == pytest.approx(60) and not resumed.fit().interim


def test_a_study_with_a_column_for_each_key_of_an_object_resumes_with_the_object(tmp_path):
    """As one does that began on a log whose keys are hashes, when those became columns."""
    plain = pd.DataFrame({"p": np.arange(40.0)})
    options = {"design": mw.Design(20, waves=1), "path": tmp_path / "s.mwptd"}
    split = plain.assign(**{f"files.{k}": np.where(plain.index == k, "text", None) for k in (0, 1)})
    drawn = mw.Study(mw.mean("y"), split, {"y": "p"}, **options).next_wave().index
    whole = plain.assign(files=['{"0": "text"}', '{"1": "text"}', *["{}"] * 38])
    assert mw.Study(mw.mean("y"), whole, {"y": "p"}, **options).next_wave().index.equals(drawn)
    with pytest.raises(mw.InputError):
        mw.Study(mw.mean("y"), whole.assign(p=-plain.p), {"y": "p"}, **options)
