# Rscript peers/mgcv_surface.R gam|bam K FILE...
# Beside each file it writes the seconds that the fit took, and then the surface at the rows.

suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
k <- as.integer(arguments[2])
model <- status ~ z + s(log(time), bs = "cr") + te(x, y, k = k)

for (file in arguments[-(1:2)]) {
  rows <- read.csv(file)
  seconds <- sum(system.time(fit <- suppressWarnings(switch(arguments[1],
    gam = gam(model, binomial("cloglog"), rows, method = "REML"),
    bam = bam(model, binomial("cloglog"), rows, discrete = TRUE, nthreads = 1)
  )))[c("user.self", "sys.self")])
  surface <- predict(fit, type = "terms")[, "te(x,y)"]
  writeLines(format(c(seconds, surface - mean(surface))), paste0(file, ".out"))
}
