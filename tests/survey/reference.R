# Writes reference.csv for the tests beside it: Rscript reference.R
suppressMessages(library(survey))
d <- lme4::grouseticks
d <- within(d, {
  i <- seq_len(nrow(d)); loc <- as.integer(as.character(LOCATION))
  y <- as.integer(TICKS > 0); x <- cHEIGHT / 50; z <- i %% 3
  grade <- factor(pmin(TICKS, 2)); w <- 1 + i %% 7 + loc %% 4
  stratum <- loc %% 8; psu <- loc %/% 8; size <- 10 + 3 * stratum
  alone <- ifelse(loc == 3, 99, stratum)
})
control <- glm.control(epsilon = 1e-13, maxit = 100)
logit <- function(design, ...) svyglm(y ~ x + z, design, family = quasibinomial(), control = control, ...)
full <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
rows <- list()
keep <- function(name, fit, df) {
  rows[[name]] <<- data.frame(case = name, estimate = coef(fit), se = sqrt(diag(vcov(fit))), df = df)
}
case <- function(name, design) keep(name, logit(design), degf(design))
case("stratified", full)
case("rows", svydesign(~1, weights = ~w, data = d))
case("fpc", svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~size, data = d, nest = TRUE))
case("subpopulation", subset(full, YEAR == 96))
for (rule in c("adjust", "average", "certainty")) {
  options(survey.lonely.psu = rule)
  case(rule, svydesign(~loc, strata = ~alone, weights = ~w, data = d))
}
keep("gaussian", svyglm(log1p(TICKS) ~ x + z, full), degf(full))
keep("poisson", svyglm(TICKS ~ x + z, full, family = quasipoisson(), control = control), degf(full))
keep("probit", svyglm(y ~ x + z, full, family = quasibinomial("probit"), control = control), degf(full))
keep("ordinal", svyolr(grade ~ x + z, full, control = list(reltol = 1e-15)), degf(full))

signs <- sapply(1:16, function(r) ifelse(((d$loc + 3) * (r + 1)) %% 17 %% 2 == 0, 1, -1))
replicates <- function(weights, ...) {
  suppressWarnings(svrepdesign(data = d, weights = ~w, repweights = d$w * weights, ...))
}
case("brr", replicates(1 + signs, type = "BRR", mse = TRUE))
case("fay", replicates(1 + 0.7 * signs, type = "Fay", rho = 0.3, mse = TRUE))
case("bootstrap", replicates(1 + signs, type = "bootstrap", mse = FALSE))
case("sdr", replicates(1 + 0.5 * signs, type = "successive-difference", mse = TRUE))
case("jackknife", as.svrepdesign(svydesign(~loc, weights = ~w, data = d), "JK1", mse = TRUE))
case("stratified jackknife", as.svrepdesign(full, "JKn", mse = TRUE))
write.csv(do.call(rbind, rows), "reference.csv", row.names = FALSE)
