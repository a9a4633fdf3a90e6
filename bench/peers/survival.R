# Rscript peers/survival.R coxph|survreg FOLDER K

library(survival)
source("peers/race.R")

fit_cohort <- function(cohort) {
  is_exact <- all(cohort$right == cohort$left | cohort$right == Inf)
  cohort$y <- if (is_exact) {
    Surv(cohort$left, cohort$right < Inf)
  } else {
    Surv(replace(cohort$left, cohort$left == 0, NA), cohort$right, type = "interval2")
  }
  model <- reformulate(linear, "y")
  if (method == "coxph") coxph(model, cohort) else survreg(model, cohort, dist = "weibull")
}

effects <- function(fit) if (method == "coxph") coef(fit) else -coef(fit) / fit$scale

serve()
