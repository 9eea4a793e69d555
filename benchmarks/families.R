# Time glmmTMB on one model, reporting as harness.py describes.
# Usage: Rscript families.R FORMULA FAMILY ZERO_FORMULA DATA.csv

arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
run <- function(data) {
  glmmTMB(
    as.formula(arguments[1]), transform(data, g = factor(g)),
    family = eval(str2lang(arguments[2])), ziformula = as.formula(arguments[3])
  )
}
data <- read.csv(arguments[4])
invisible(try(suppressWarnings(run(data[data$g < 20, ]))))
cat("@measured {}\n")
flush(stdout())
seconds <- system.time(fit <- run(data))[["elapsed"]]
cat(sprintf(
  '@measured {"seconds": %.3f, "peak_bytes": null, "values": {"llf": %.6f}}\n',
  seconds, -fit$fit$objective
))
