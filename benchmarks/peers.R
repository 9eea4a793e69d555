# Time one R peer, from data frame to standard errors, reporting as harness.py describes.
# Usage: Rscript peers.R PEER FORMULA FAMILY NODES GROUPS DATA.csv WARM_UP.csv REPEAT

arguments <- commandArgs(trailingOnly = TRUE)
peer <- sub("-parallel$", "", arguments[1])
threads <- if (peer == arguments[1]) 1L else parallel::detectCores()
model <- as.formula(arguments[2])
family <- arguments[3]
nodes <- as.integer(arguments[4])
groups <- strsplit(arguments[5], ",")[[1]]

values <- function(llf, params, covariance, converged) {
  list(llf = llf, params = params, bse = sqrt(diag(as.matrix(covariance))), converged = converged)
}

# With quadrature, lme4 reports its log-likelihood relative to the saturated model.
saturated <- function(fit) {
  y <- getME(fit, "y")
  if (family == "poisson") return(sum(dpois(y, y, log = TRUE)))
  trials <- weights(fit)
  sum(dbinom(round(y * trials), trials, y, log = TRUE))
}

fit_lme4 <- function(data) {
  # The settings that lme4's performance notes advise, short of nAGQ = 0 (another estimator).
  control <- glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
  fit <- switch(family,
    gaussian = lmer(model, data, REML = FALSE, control = lmerControl(calc.derivs = FALSE)),
    negative_binomial = glmer.nb(model, data, control = control),
    glmer(model, data, family = family, nAGQ = nodes, control = control)
  )
  llf <- logLik(fit) + if (nodes > 1) saturated(fit) else 0
  values(llf, fixef(fit), vcov(fit), fit@optinfo$conv$opt == 0)
}

fit_glmmtmb <- function(data) {
  # Profiling out the coefficients is its documented option for many fixed effects.
  many <- ncol(model.matrix(lme4::nobars(model), head(data))) > 50
  control <- glmmTMBControl(parallel = threads, profile = many)
  distribution <- if (family == "negative_binomial") nbinom2() else family
  fit <- glmmTMB(model, data, family = distribution, control = control)
  values(-fit$fit$objective, fixef(fit)$cond, vcov(fit)$cond, fit$fit$convergence == 0)
}

fit_clmm <- function(data) {
  data$y <- ordered(data$y)
  fit <- clmm(model, data = data, nAGQ = nodes)
  kept <- names(fit$beta)
  values(logLik(fit), fit$beta, vcov(fit)[kept, kept], fit$optRes$convergence == 0)
}

fit_clogit <- function(data) {
  # With one case per set, Breslow's likelihood is the exact one.
  fit <- clogit(model, data, method = "breslow")
  values(fit$loglik[2], coef(fit), vcov(fit), fit$iter <= coxph.control()$iter.max)
}

# For the designs of `national`: its replicates where the data have them, or else strata and PSUs.
fit_survey <- function(data) {
  replicates <- grep("^replicate", names(data))
  design <- if (length(replicates)) {
    svrepdesign(
      data = data[-replicates], repweights = data[replicates], weights = ~w, type = "Fay",
      rho = 0.5, mse = TRUE
    )
  } else {
    svydesign(~psu, strata = ~stratum, weights = ~w, data = data)
  }
  fit <- svyglm(model, design, family = quasibinomial())
  values(NaN, coef(fit), vcov(fit), fit$converged)
}

run <- function(data) {
  data[groups] <- lapply(data[groups], factor)
  get(paste0("fit_", tolower(peer)))(data)
}

peak_bytes <- function() {
  if (!file.exists("/proc/self/status")) return("null")
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  numbers(1024 * as.numeric(gsub("[^0-9]", "", line)))
}

numbers <- function(x) paste(ifelse(is.finite(x), sprintf("%.15g", x), "NaN"), collapse = ", ")

report <- function(text) {
  cat("@measured ", text, "\n", sep = "")
  flush(stdout())
}

package <- switch(peer, clmm = "ordinal", clogit = "survival", peer)
suppressMessages(library(package, character.only = TRUE))
invisible(try(run(read.csv(arguments[7], stringsAsFactors = TRUE))))
data <- read.csv(arguments[6], stringsAsFactors = TRUE)
report("{}")
for (i in seq_len(as.integer(arguments[8]))) {
  seconds <- system.time(result <- run(data))[["elapsed"]]
  report(paste0(
    '{"seconds": ', numbers(seconds), ', "peak_bytes": ', peak_bytes(),
    ', "values": {"llf": ', numbers(result$llf), ', "params": [', numbers(result$params),
    '], "bse": [', numbers(result$bse), '], "converged": ', tolower(isTRUE(result$converged)), "}}"
  ))
}
