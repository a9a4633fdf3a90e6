# The R side of a race (see timing/race.py). A peer defines `fit_cohort` and calls `serve`.

WARM_UP_ROWS <- 2000
TURN_SECONDS <- 0.15

arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]
folder <- arguments[2]
k <- as.integer(arguments[3])

read_cohort <- function(rows = Inf) {
  read_column <- function(name) {
    path <- file.path(folder, name)
    readBin(path, "double", min(rows, file.size(path) / 8))
  }
  cohort <- list2DF(sapply(list.files(folder), read_column, simplify = FALSE))
  if (!is.null(cohort$time)) cohort$log_time <- log(cohort$time)
  if ("factor" %in% names(cohort)) cohort$factor <- factor(cohort$factor)
  cohort
}

numbered <- function(letter) {
  paste0(letter, seq_along(list.files(folder, paste0("^", letter, "[0-9]+$"))))
}

linear <- numbered("z")

effects <- coef

take_turn <- function(cohort) {
  times <- numeric()
  while (sum(times) < TURN_SECONDS) {
    start <- Sys.time()
    fit <- fit_cohort(cohort)
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  beta <- paste(sprintf("%.17g", effects(fit)[linear]), collapse = ", ")
  converged <- tolower(!isFALSE(fit$converged))
  sprintf('{"seconds": %.9g, "beta": [%s], "converged": %s}', median(times), beta, converged)
}

reply <- function(line) {
  writeLines(line)
  flush(stdout())
}

serve <- function() {
  invisible(fit_cohort(read_cohort(WARM_UP_ROWS)))
  cohort <- read_cohort()
  invisible(gc())
  requests <- file("stdin", "r")
  reply("{}")
  while (length(readLines(requests, 1)) > 0) reply(take_turn(cohort))
}
