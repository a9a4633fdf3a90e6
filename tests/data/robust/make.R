# Freezes the answers of R's sandwich, survey and clubSandwich. Run in this folder: Rscript make.R
# The real data sets are kept outside the repository; only their fitted numbers are stored.
library(splines)
library(survey)
external <- "../../../../shared/data"

set.seed(1)
n <- 1800
unit <- sample(48, n, replace = TRUE)
d <- data.frame(
  unit, stratum = (unit - 1) %/% 4, psu = (unit - 1) %% 4,
  z = rbinom(n, 1, 0.5), x = round(rnorm(n) + rnorm(48)[unit], 3), w = round(runif(n, -1, 1), 3),
  time = round(exp(runif(n, -1.5, 1.5)), 3), weight = round(exp(rnorm(n, 5, 0.5)), 1)
)
onset <- rexp(n) / exp(0.5 * d$z - 0.4 * d$x + sin(2 * d$w) + rnorm(48, 0, 0.6)[unit])
d$status <- as.integer(onset <= d$time)
d$left <- floor(2 * onset) / 2
d$right <- ifelse(onset > 3, NA, d$left + 0.5)
d$left <- pmin(d$left, 3)
exact <- seq_len(n) %% 5 == 0
d$left[exact] <- d$right[exact] <- signif(onset[exact], 4)
d$patchy <- ifelse(unit %in% c(2, 7, 8) | seq_len(n) %% 11 == 0, NA, d$x)
d$lonely <- ifelse(unit %in% c(1, 5), 100 + unit, d$stratum)
write.csv(d, "cohort.csv", row.names = FALSE, na = "")

control <- glm.control(1e-14, 200)
links <- c(ph = "cloglog", po = "logit", probit = "probit")
curved <- status ~ z + x + bs(log(time)) + bs(w, knots = c(-0.3, 0.3))
new <- data.frame(z = 1, x = 0.5, w = 0.2, time = c(0.5, 1, 2))

report <- function(fit, covariance, names, df = NULL) {
  list(params = unname(coef(fit)[names]), cov = unname(covariance[names, names]), df = df)
}
with_curve <- function(fit, covariance, df = NULL) {
  stopifnot(diff(c(0, coef(fit)[4:6])) > 0) # eta rises, so cspl's constraint is idle
  rows <- model.matrix(delete.response(terms(fit)), new)
  c(
    report(fit, covariance, c("z", "x"), df),
    list(link = c(rows %*% coef(fit)), link_se = unname(sqrt(diag(rows %*% covariance %*% t(rows)))))
  )
}
by_cluster <- function(fit) sandwich::vcovCL(fit, cluster = d$unit, type = "HC0", cadjust = TRUE)
design <- function(ids = ~psu, strata = ~stratum) {
  svydesign(ids, strata = strata, weights = ~weight, data = d, nest = TRUE)
}
straight <- function(design, x = "x") {
  formula <- reformulate(c("z", x, "log(time)"), "status")
  fit <- svyglm(formula, design, family = quasibinomial("cloglog"), control = control)
  report(fit, vcov(fit), c("z", x), degf(fit$survey.design))
}

answers <- list(versions = sapply(c("sandwich", "survey", "clubSandwich"), function(p) format(packageVersion(p))))
answers$cluster <- lapply(links, function(link) {
  fit <- glm(curved, binomial(link), d, control = control)
  with_curve(fit, by_cluster(fit), 47)
})
answers$survey <- lapply(links, function(link) {
  fit <- svyglm(curved, design(), family = quasibinomial(link), control = control)
  with_curve(fit, vcov(fit), degf(design()))
})
answers$designs <- list(
  no_strata = straight(design(~unit, NULL)),
  no_psu = straight(design(~1)),
  weights_only = straight(design(~1, NULL)),
  dropped = straight(design(), "patchy"),
  dropped_no_psu = straight(design(~1), "patchy")
)
for (rule in c("adjust", "certainty", "average")) {
  options(survey.lonely.psu = rule)
  answers$designs[[rule]] <- straight(design(strata = ~lonely))
}
options(survey.lonely.psu = "fail")

answers$domain_df <- degf(subset(design(), stratum < 3 & unit != 2))

# Twelve clusters, and a factor of them. CR2 is taken on the standardised working response, and also
# as clubSandwich takes it from the GLM, whose matrix root is on another scale.
d$level <- factor(d$stratum %% 3)
answers$few <- lapply(links, function(link) {
  fit <- glm(status ~ z + x + level + log(time), binomial(link), d, control = control)
  rows <- sqrt(fit$weights) * model.matrix(fit)
  linear <- lm(sqrt(fit$weights) * (fit$linear.predictors + fit$residuals) ~ rows - 1)
  covariance <- clubSandwich::vcovCR(linear, d$stratum, "CR2")
  joint <- function(...) {
    test <- clubSandwich::Wald_test(linear, rbind(...), covariance, test = "HTZ")
    c(test$Fstat, test$df_denom, test$p_val)
  }
  c(
    report(linear, as.matrix(covariance), 2:5, clubSandwich::coef_test(linear, covariance)$df_Satt[2:5]),
    list(
      level = joint(diag(6)[4:5, ]), contrast = joint(c(0, 0, 0, 1, -1, 0)),
      glm_se = unname(sqrt(diag(clubSandwich::vcovCR(fit, d$stratum, "CR2")))[2:5])
    )
  )
})

# A Weibull regression is the PH model with a straight eta, and beta = -coefficient / scale.
fit <- survreg(
  Surv(ifelse(left == 0, NA, left), right, type = "interval2") ~ z + x, d,
  control = survreg.control(rel.tolerance = 1e-13)
)
beta <- unname(-coef(fit)[2:3] / fit$scale)
jacobian <- cbind(0, -diag(2) / fit$scale, -beta)
# survival 3.5's scores for the scale do not sum to zero on interval data, so difference its densities.
loglik <- function(theta) {
  mean <- c(cbind(1, d$z, d$x) %*% theta[1:3])
  cdf <- function(t) psurvreg(t, mean, exp(theta[4]))
  inside <- ifelse(is.na(d$right), 1, cdf(d$right)) - cdf(d$left)
  log(ifelse(exact, dsurvreg(d$left, mean, exp(theta[4])), inside))
}
theta <- c(coef(fit), log(fit$scale))
scores <- apply(1e-5 * diag(4), 2, function(h) (loglik(theta + h) - loglik(theta - h)) / 2e-5)
influence <- rowsum(scores, d$unit) %*% vcov(fit) %*% t(jacobian)
answers$interval <- list(params = beta, cov = crossprod(influence) * 48 / 47, df = 47)

nhanes <- read.csv(file.path(external, "nhanes_diabetes.csv"), na.strings = c("", "NA"))
sampled <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = nhanes, nest = TRUE)
answers$nhanes <- lapply(links[1:2], function(link) {
  fit <- svyglm(
    Diabetes == "Yes" ~ Gender + Race1 + ns(log(Age), 5) + ns(BMI, 4) + ns(Poverty, 3),
    subset(sampled, Age > 0 & WTMEC2YR > 0),
    family = quasibinomial(link), control = glm.control(1e-10, 200)
  )
  report(fit, vcov(fit), names(coef(fit))[2:6], degf(sampled))
})

sera <- read.csv(file.path(external, "vzv_parvo_be.csv"))
sera$person <- seq_len(nrow(sera))
long <- na.omit(rbind(
  with(sera, data.frame(person, age, gender, virus = "parvo", status = parvo_res)),
  with(sera, data.frame(person, age, gender, virus = "vzv", status = vzv_res))
))
long <- long[long$age > 0, ]
fit <- glm(status ~ factor(gender) + virus * log(age), binomial("logit"), long, control = control)
covariance <- sandwich::vcovCL(fit, cluster = long$person, type = "HC0")
answers$sera <- report(fit, covariance, names(coef(fit))[2], length(unique(long$person)) - 1)

jsonlite::write_json(answers, "answers.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
