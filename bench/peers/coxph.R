# Cox's estimates for right-censored data sets. Each file holds time, status, arm and x as doubles.
library(survival)
for (path in commandArgs(trailingOnly = TRUE)) {
  columns <- matrix(readBin(path, "double", file.size(path) / 8), ncol = 4)
  fit <- coxph(Surv(columns[, 1], columns[, 2]) ~ columns[, 3:4], control = coxph.control(timefix = FALSE))
  cat(format(c(coef(fit), sqrt(diag(vcov(fit)))), digits = 12), "\n")
}
