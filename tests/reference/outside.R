# R's values for the made-up cohort:
#   python tests/made_up_cohort.py | Rscript tests/reference/outside.R > tests/reference/outside.csv
suppressMessages({library(survival); library(survey); library(brglm2)})
d <- read.csv(file("stdin"))
d$chosen <- d$chosen == "True"
d$w <- ave(d$chosen, d$centre, FUN = function(v) length(v) / sum(v))
d$rare <- d$case * (d$group != "c")
exact <- glm.control(epsilon = 1e-14, maxit = 100)
tight <- coxph.control(eps = 1e-11, iter.max = 100)
whole <- svydesign(~psu, strata = ~centre, weights = ~survey_weight, nest = TRUE, data = d)
jackknife <- as.svrepdesign(whole, type = "JKn", mse = TRUE)
two <- twophase(list(~1, ~1), strata = list(NULL, ~centre), subset = ~chosen, data = d)
cut <- survSplit(Surv(entry, time, event) ~ ., d, cut = 4, episode = "late", id = "person")
cut$z <- cut$z + (cut$late == 2) * cut$x / 2
fits <- list(
  cox = coxph(Surv(time, event) ~ x + z + group, d, robust = TRUE, control = tight),
  cox_strata = coxph(Surv(time, event) ~ x * z + offset(z_pred) + strata(centre), d,
                     robust = TRUE, control = tight),
  cox_weighted = coxph(Surv(time, event) ~ x + z + group, d[d$chosen, ], weights = w,
                       robust = TRUE, control = tight),
  cox_entry = coxph(Surv(entry, time, event) ~ x + z + strata(centre), d[d$chosen, ], weights = w,
                    id = which(d$chosen), robust = TRUE, control = tight),
  cox_periods = coxph(Surv(entry, time, event) ~ x + z, cut, cluster = person, control = tight),
  firth = glm(rare ~ x + z + group, binomial, d, method = "brglmFit", type = "AS_mean",
              epsilon = 1e-12, maxit = 500),
  survey_logit = svyglm(case ~ x + z, whole, family = quasibinomial, control = exact),
  survey_cox = svycoxph(Surv(time, event) ~ x + z + group, whole, control = tight),
  survey_weights = svyglm(y ~ x + z, svydesign(~1, weights = ~survey_weight, data = d)),
  survey_strata = svyglm(y ~ x + z, suppressWarnings(svydesign(~1, strata = ~centre, data = d))),
  survey_psu = svyglm(y ~ x + z, suppressWarnings(svydesign(~interaction(centre, psu), data = d))),
  replicates_logit = svyglm(case ~ x + z, jackknife, family = quasibinomial, control = exact),
  twophase = svyglm(y ~ x + z, two),
  twophase_mean = svymean(~z, two),
  finite = svyglm(y ~ x + z, svydesign(~1, strata = ~centre, fpc = ~I(1 / w), data = d[d$chosen, ]))
)
rows <- lapply(names(fits), function(name) data.frame(
  fit = name, term = names(coef(fits[[name]])), estimate = as.vector(coef(fits[[name]])),
  se = sqrt(diag(as.matrix(vcov(fits[[name]]))))
))
write.csv(do.call(rbind, rows), stdout(), row.names = FALSE, quote = FALSE)
