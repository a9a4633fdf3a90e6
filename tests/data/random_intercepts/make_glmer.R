# Simulates households and freezes what lme4 makes of them, with 25 adaptive nodes.
# Run in this folder: Rscript make_glmer.R
suppressMessages({library(lme4); library(jsonlite)})
set.seed(1)

home <- rep(1:150, sample(1:5, 150, replace = TRUE))
n <- length(home)
d <- data.frame(home = home, time = round(runif(n, 0.1, 3), 2), x = round(rnorm(n), 2),
                z = rbinom(150, 1, 0.5)[home], tested = sample(1:3, n, replace = TRUE))
risk <- 1 - exp(-d$time^1.5 * exp(0.5 * d$x - 0.7 * d$z + rnorm(150, 0, 1.2)[home]))
d$status <- rbinom(n, 1, risk)
d$positive <- rbinom(n, d$tested, risk)
d <- d[sample(n), ]
write.csv(d, "homes.csv", row.names = FALSE)

control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
answer <- function(formula, link) {
  fit <- glmer(formula, d, binomial(link), nAGQ = 25, control = control)
  list(params = unname(fixef(fit)[3:4]), bse = unname(sqrt(diag(as.matrix(vcov(fit))))[3:4]),
       eta = unname(fixef(fit)[1:2]), sd = unname(getME(fit, "theta")),
       llf = as.numeric(logLik(fit)),
       limits = as.numeric(confint(fit, "theta_", quiet = TRUE)),
       independent = as.numeric(logLik(glm(nobars(formula), binomial(link), d))))
}
links <- list(ph = "cloglog", po = "logit", probit = "probit")
single <- lapply(links, answer, formula = status ~ log(time) + x + z + (1 | home))
grouped <- answer(cbind(positive, tested - positive) ~ log(time) + x + z + (1 | home), "logit")
write_json(list(lme4 = format(packageVersion("lme4")), single = single,
                grouped = grouped[c("params", "bse", "eta", "sd", "limits")]),
           "answers.json", digits = 8, auto_unbox = TRUE)
