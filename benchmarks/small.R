# The R worker of small.py: Rscript small.R FOLDER REPEAT
# FOLDER holds NUMBER.csv and calls.txt. Each line printed is: number, seconds, log-likelihood.

arguments <- commandArgs(trailingOnly = TRUE)
calls <- readLines(file.path(arguments[1], "calls.txt"))
for (number in seq_along(calls)) {
  d <- read.csv(file.path(arguments[1], paste0(number, ".csv")), stringsAsFactors = TRUE)
  call <- str2lang(calls[number])
  timed <- function() {
    started <- Sys.time()
    suppressMessages(suppressWarnings(vcov(fit <<- eval(call))))
    as.numeric(Sys.time() - started, units = "secs")
  }
  try({
    timed()
    seconds <- min(replicate(as.integer(arguments[2]), timed()))
    cat(number, seconds, as.numeric(logLik(fit)), "\n")
  })
}
