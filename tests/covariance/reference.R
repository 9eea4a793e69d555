# Writes panel.csv and prints the values that test_against_r.py holds.
suppressMessages({library(glmmTMB); library(metafor)})
set.seed(4)
d <- expand.grid(replicate = 1:2, time = 1:5, subject = 1:30)[, 3:2]
u <- t(chol(0.6^abs(outer(1:5, 1:5, "-")))) %*% matrix(rnorm(150), 5)
d$x <- round(rnorm(nrow(d)), 2)
eta <- 0.5 + 0.4 * d$x + 0.8 * u[cbind(d$time, d$subject)]
d$count <- rpois(nrow(d), exp(eta))
d$y <- round(eta + rnorm(nrow(d), sd = 0.5), 2)
d <- d[(d$subject + d$time) %% 7 != 0, ]
write.csv(d, "panel.csv", row.names = FALSE, quote = FALSE)

d$f <- factor(d$time)
report <- function(...) cat(sprintf("%.7f", c(...)), "\n", sep = ", ")
tmb <- function(formula, ...) {
  m <- glmmTMB(formula, d, ...)
  v <- VarCorr(m)$cond$subject
  report(logLik(m), fixef(m)$cond, sqrt(diag(vcov(m)$cond)), v[1, 1], attr(v, "correlation")[2, 1])
}
tmb(count ~ x + ar1(0 + f | subject), family = poisson)
tmb(count ~ x + cs(0 + f | subject), family = poisson)
for (structure in c("AR", "CS", "HAR", "HCS")) {
  d$row <- seq_len(nrow(d))
  m <- rma.mv(y ~ x, 0, random = list(~ time | subject, ~ 1 | row), struct = structure, data = d,
              control = list(REMLf = FALSE))
  report(logLik(m), coef(m), m$se, m$tau2[1], m$rho)
}
A <- 0.5^abs(outer(1:32, 1:32, "-")) + 0.2
dimnames(A) <- list(1:32, 1:32)
m <- rma.mv(y ~ x, 0, random = list(~ 1 | subject, ~ 1 | row), R = list(subject = A), Rscale = "none",
            data = d, control = list(REMLf = FALSE))
report(logLik(m), coef(m), m$se, m$sigma2)

# For test_loadings_and_lags.py and test_exponential.py.
tmb(count ~ x + toep(0 + f | subject), family = poisson)
tmb(count ~ x + rr(0 + f | subject, d = 1), family = poisson)
tmb(count ~ x + rr(0 + f | subject, d = 2), family = poisson)
d$place <- numFactor(d$time, 2 * d$subject)
d$when <- numFactor(d$time)
d$one <- factor(1)
for (formula in c(count ~ x + exp(0 + place | one), count ~ x + exp(0 + when | subject))) {
  m <- glmmTMB(formula, d, family = poisson)
  report(logLik(m), fixef(m)$cond, sqrt(diag(vcov(m)$cond)), exp(c(2, 1) * m$fit$par[3:4]))
}
