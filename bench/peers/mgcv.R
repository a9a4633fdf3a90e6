# Rscript peers/mgcv.R bam|gam|scam FOLDER K

suppressPackageStartupMessages(library(mgcv))
source("peers/race.R")

# "cr" is cubic with knots at quantiles and a second-derivative penalty, as in cspl.
# scam builds its monotone curve from P-splines.
bases <- if (method == "scam") c("mpi", "ps") else c("cr", "cr")
smooth <- function(names, basis) sprintf("s(%s, bs = '%s', k = %d)", names, basis, k)
model <- reformulate(
  c(
    linear, intersect("factor", list.files(folder)),
    smooth("log_time", bases[1]), smooth(numbered("w"), bases[2])
  ),
  response = "status"
)

fit_cohort <- function(cohort) {
  family <- binomial("cloglog")
  # S1 has prevalences that round to 1, and every fit would warn of them.
  suppressWarnings(switch(method,
    bam = bam(model, family, cohort, discrete = TRUE, nthreads = 1),
    gam = gam(model, family, cohort, method = "REML"),
    scam = scam::scam(model, family, cohort)
  ))
}

serve()
