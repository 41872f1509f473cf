"""Run the R code of docs/export.md on exported studies, and count the digits that agree.

Needs Rscript with haven and survey. Writes results/r_recipe.csv.
"""

import io
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mwptd_jax as mw
from mwptd_jax.files import export_table

HERE = Path(__file__).parent
PAGE = (HERE.parent / "docs/export.md").read_text(encoding="utf-8")
READ_DTA, READ_CSV, _, DEBIAS = re.findall("```r\n(.*?)```", PAGE, re.DOTALL)
ROWS = 2000
# The model, its formula and family in R, the gold column, the budget, and the column of clusters.
# An untidy study also has hand-picked earlier labels and unmeasurable rows.
CASES = {
    "linear": (mw.ols("y ~ x + z"), "y ~ x + z", "gaussian", "z", 300, None),
    "logistic": (mw.logit("ok ~ x"), "ok ~ x", "quasibinomial", "ok", 300, None),
    "Poisson": (mw.poisson("count ~ x + z"), "count ~ x + z", "quasipoisson", "z", 300, None),
    "mean": (mw.mean("ok"), "ok ~ 1", "gaussian", "ok", 100, None),
    "clusters": (mw.mean("z"), "z ~ 1", "gaussian", "z", 100, "site"),
    "known and lost": (mw.mean("z"), "z ~ 1", "gaussian", "z", 100, None, True),
}
SCRIPT = """
{read}
library(survey)
{debias}
design <- svydesign(ids = ~{ids}, weights = ~weight, data = subset(record, weight > 0))
labels_only <- svyglm({gold}, design, family = {family}(), epsilon = 1e-14)
found <- debias({gold}, {proxy}, record, {family}(), {cluster}, {influence_form})
found$labels_only <- coef(labels_only)
n <- degf(design) + 1
found$labels_only_se <- SE(labels_only) * sqrt((n - 1) / n)
write.csv(format(found, digits = 17), row.names = FALSE)
"""


def population():
    random = np.random.default_rng(0)
    x, z, noise, error = random.normal(size=(4, ROWS))
    columns = {"x": x, "z": z, "z_pred": z + 0.4 * error, "y": 1 + x + 2 * z + noise}
    columns |= {"ok": 1.0 * (x + 2 * z > 1), "ok_pred": 1.0 * (x + 2 * z + error > 1)}
    columns |= {"count": random.poisson(np.exp(0.3 * (x + z))), "site": np.arange(ROWS) // 4}
    ids = pd.Index([f"{n:05}" for n in range(ROWS)], name="id")
    return pd.DataFrame(columns | {"note": "=a note"}, index=ids)


def digits(ours, theirs):
    error = np.max(np.abs(np.asarray(theirs) / np.asarray(ours) - 1))
    return int(-np.log10(max(error, 1e-15)))


def compare(full, model, formula, family, gold, budget, cluster, is_untidy=False):
    design = mw.Design(budget, waves=2, rule=mw.Stratified({f"{gold}_pred": 2}))
    known = full.nlargest(40, gold)[[gold]] if is_untidy else None
    proxies = {gold: f"{gold}_pred"}
    study = mw.Study(model, full, proxies, design=design, cluster=cluster, known=known)
    if is_untidy:
        study.declare_unmeasurable(study.next_wave().index[:3], "lost")
    fit = study.run(lambda rows: full.loc[rows.index, [gold]]).fit()
    ours = {"estimate": fit.params, "se": fit.bse}
    ours |= {"labels_only": fit.labels_only.params, "labels_only_se": fit.labels_only.bse}
    for suffix, read in (("dta", READ_DTA), ("csv", READ_CSV)):
        script = SCRIPT.format(
            read=read,
            debias=DEBIAS.partition("debiased <-")[0],
            ids=cluster or 1,
            gold=formula,
            proxy=re.sub(rf"\b{gold}\b", f"{gold}_pred", formula),
            family=family,
            cluster=f"record${cluster or 'id'}",
            influence_form=str(fit.diagnostics.influence_form).upper(),
        )
        with tempfile.TemporaryDirectory() as folder:
            export_table(study.export(), Path(folder, f"record.{suffix}"))
            Path(folder, "run.R").write_text(script, encoding="utf-8")
            run = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise SystemExit(run.stderr)
        theirs = pd.read_csv(io.StringIO(run.stdout))
        agreement = {name: digits(values, theirs[name]) for name, values in ours.items()}
        yield {"format": suffix, "influence_form": fit.diagnostics.influence_form} | agreement


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MwptdWarning)
    full = population()
    rows = [{"study": name} | row for name, case in CASES.items() for row in compare(full, *case)]
    pd.DataFrame(rows).to_csv(HERE / "results/r_recipe.csv", index=False)
    print(pd.DataFrame(rows).to_string(index=False))
