# The lme4 worker of bootstrap.py: Rscript bootstrap.R default|tuned DRAWS CORES

arguments <- commandArgs(trailingOnly = TRUE)
cores <- as.integer(arguments[3])
suppressMessages(library(lme4))
control <- glmerControl()
if (arguments[1] == "tuned") control <- glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
fit <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial,
             control = control)
parameters <- function(refit) c(fixef(refit), getME(refit, "theta")^2)

cat("@measured {}\n")
flush(stdout())
seconds <- system.time(
  draws <- bootMer(fit, parameters, as.integer(arguments[2]), seed = 1, ncpus = cores,
                   parallel = if (cores > 1) "multicore" else "no")$t
)[["elapsed"]]
cat(sprintf(
  '@measured {"seconds": %g, "peak_bytes": null, "values": {"sd": %g, "variance": %g}}\n',
  seconds, sd(draws[, 1], na.rm = TRUE), mean(draws[, 5], na.rm = TRUE)
))
