# R's side of benchmarks/survey.py: Rscript survey.R FOLDER TASK "REPLICATE COLUMNS"
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
read_all <- function(suffix) {
  files <- list.files(arguments[1], paste0("[.]", suffix, "$"), full.names = TRUE)
  columns <- lapply(files, function(file) readBin(file, "double", file.size(file) / 8))
  setNames(columns, tools::file_path_sans_ext(basename(files)))
}
report <- function(text) {
  cat("@measured ", text, "\n", sep = "")
  flush(stdout())
}

d <- as.data.frame(read_all("bin"))
margins <- read_all("margin")
for (name in names(margins)) d[[name]] <- factor(d[[name]])
if (arguments[2] == "replicates") {
  replicates <- strsplit(arguments[3], " ")[[1]]
  design <- svrepdesign(
    data = d[setdiff(names(d), replicates)], weights = ~w, repweights = as.matrix(d[replicates]),
    type = "Fay", rho = 0.5, mse = TRUE
  )
} else {
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
}

# The design is built before the clock starts, which favours R.
report("{}")
seconds <- system.time(
  if (arguments[2] == "raking") {
    # Far quicker than rake(), which tabulates all margins together in every iteration.
    known <- unname(c(sum(margins[[1]]), unlist(lapply(margins, `[`, -1))))
    check <- weights(calibrate(design, reformulate(names(margins)), known, calfun = "raking"))[1]
  } else {
    check <- SE(svyby(reformulate(paste0("v", 0:9)), ~state, design, svymean))[1, 1]
  }
)[["elapsed"]]
report(sprintf('{"seconds": %f, "peak_bytes": null, "values": {"check": %.12g}}', seconds, check))
