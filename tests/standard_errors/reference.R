# Writes reference.csv for the tests beside it: Rscript reference.R
suppressMessages({library(sandwich); library(clubSandwich); library(lme4); library(survival)})
d <- within(grouseticks, {
  i <- seq_along(TICKS); y <- as.integer(TICKS > 0); x <- cHEIGHT / 50; z <- i %% 3
  day <- i %% 23; area <- as.integer(as.character(LOCATION)) %/% 4
})
control <- glm.control(epsilon = 1e-14, maxit = 100)
logit <- glm(y ~ x + z, binomial, d, control = control)
linear <- lm(log1p(TICKS) ~ x + z, d)
rows <- list()
keep <- function(name, covariance, df = NA) {
  rows[[name]] <<- data.frame(case = name, se = sqrt(diag(as.matrix(covariance))), df = df)
}
keep("CR0", vcovCL(logit, d$LOCATION, type = "HC0", cadjust = FALSE))
keep("CR1", vcovCL(logit, d$LOCATION, type = "HC0"))
keep("two-way", vcovCL(logit, d[c("LOCATION", "day")], type = "HC0"))
keep("gaussian", vcovCL(linear, d$LOCATION, type = "HC0"))
keep("gamma", vcovCL(glm(TICKS + 1 ~ x + z, Gamma("log"), d, control = control), d$LOCATION, type = "HC0"))
reduced <- function(name, fit) {
  keep(name, vcovCR(fit, d$area, "CR2"), coef_test(fit, "CR2", cluster = d$area)$df_Satt)
}
reduced("gaussian CR2", linear)
# The last step of iterative least squares, as an unweighted regression.
root <- sqrt(weights(logit, "working"))
reduced("logit CR2", lm(I(root * (predict(logit) + resid(logit, "working"))) ~ 0 + I(root * model.matrix(logit))))
reduced("logit CR2, unstandardised", logit)
keep("mixed", vcovCR(lmer(log1p(TICKS) ~ x + z + (1 | LOCATION), d), type = "CR1"))
hazards <- coxph(Surv(TICKS + 1, i %% 5 > 0) ~ x + z + strata(YEAR), d, cluster = LOCATION)
keep("cox", vcov(hazards))
write.csv(do.call(rbind, rows), "reference.csv", row.names = FALSE)
