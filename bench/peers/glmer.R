# Rscript peers/glmer.R FILE cloglog|logit NODES
# Prints the seconds that the fit took, the coefficients of x and z, and the SD.

suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
seconds <- system.time(fit <- glmer(
  status ~ log(time) + x + z + (1 | home), rows, binomial(arguments[2]),
  nAGQ = as.integer(arguments[3])
))[["elapsed"]]
cat(seconds, fixef(fit)[c("x", "z")], getME(fit, "theta"))
