# python tests/family_samples.py | Rscript tests/families/reference.R > tests/families/reference.csv
suppressMessages({library(glmmTMB); library(ordinal); library(survey)})
d <- read.csv(file("stdin"))
cat("name,value\n")
show <- function(name, ...) cat(sprintf("%s,%.9g\n", name, c(...)), sep = "")

tmb <- function(name, response, family, ...) {
  m <- glmmTMB(reformulate(c("x", "(1 | g)"), response), d, family = family, ...)
  show(name, fixef(m)$cond, sqrt(diag(vcov(m)$cond)), VarCorr(m)$cond$g[1], logLik(m),
       predict(m, type = "response")[1], fixef(m)$disp, fixef(m)$zi,
       if (family$family == "tweedie") family_params(m))
}
tmb("beta", "share", beta_family(), dispformula = ~z)
tmb("beta cloglog", "share", beta_family("cloglog"), weights = d$w)
tmb("hurdle beta", "I(share * kept)", beta_family(), ziformula = ~z)
tmb("tweedie", "amount", tweedie(), dispformula = ~z)
tmb("inflated tweedie", "I((amount + count * (amount > 0)) * kept)", tweedie(), ziformula = ~1)
tmb("hurdle gamma", "I(size * kept)", ziGamma("log"), ziformula = ~z, dispformula = ~z)
tmb("truncated poisson", "count", truncated_poisson(), offset = d$z / 2)
tmb("truncated nb", "count", truncated_nbinom2())
tmb("hurdle poisson", "I(count * kept)", truncated_poisson(), ziformula = ~z)
tmb("hurdle nb", "I(count * kept)", truncated_nbinom2(), ziformula = ~z)

d$grade <- ordered(d$grade)
plain <- function(name, ...) {
  m <- clm(grade ~ x + z, data = d, ...)
  errors <- sqrt(diag(vcov(m)))
  show(name, m$beta, errors[names(m$beta)], logLik(m), m$alpha, m$zeta)
}
plain("scale", scale = ~ z + x)
plain("scale probit equidistant", scale = ~z, link = "probit", threshold = "equidistant")
# clm puts the outer thresholds at 1e5, which is not far enough for Cauchy's tails.
m <- clm(grade ~ x + z, data = d, link = "cauchit")
cuts <- c(-Inf, m$alpha, Inf)
below <- function(k) pcauchy(cuts[k] - m$beta[1] * d$x - m$beta[2] * d$z)
loglik <- sum(log(below(as.integer(d$grade) + 1) - below(as.integer(d$grade))))
show("cauchit", m$beta, sqrt(diag(vcov(m)))[c("x", "z")], loglik, m$alpha)
m <- clm(grade ~ x, nominal = ~z, data = d, threshold = "equidistant")
show("equidistant nominal", m$beta, sqrt(vcov(m)["x", "x"]), logLik(m), m$alpha)
m <- clmm(grade ~ x + z + (1 | g), data = d, threshold = "equidistant")
show("mixed equidistant", m$beta, sqrt(diag(vcov(m)))[c("x", "z")], logLik(m), m$alpha, m$ST$g^2)
m <- clmm2(grade ~ x + z, scale = ~z, random = factor(g), data = d, Hess = TRUE, nAGQ = 9)
show("mixed scale", m$beta, sqrt(diag(vcov(m)))[5:6], logLik(m), m$Theta, m$zeta, m$stDev^2)

design <- svydesign(~g, weights = ~w, data = d)
both <- function(name, m) show(name, coef(m), sqrt(diag(vcov(m))))
both("survey share", svyglm(share ~ x, design, family = quasibinomial(), epsilon = 1e-13))
both("survey amount", svyglm(amount ~ x, design, family = quasipoisson(), epsilon = 1e-13))
both("quasi share", glm(share ~ x, quasibinomial(), d, weights = w, epsilon = 1e-13))
both("quasi amount", glm(amount ~ x, quasipoisson(), d, epsilon = 1e-13))
gee <- function(formula, family) suppressWarnings(geepack::geeglm(
  formula, family, d[order(d$g), ], id = g, corstr = "exchangeable",
  control = geepack::geese.control(epsilon = 1e-10)
))
both("gee share", gee(share ~ x, binomial()))
both("gee amount", gee(amount ~ x, poisson()))
