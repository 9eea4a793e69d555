# Writes households.json from R's survey package 4.1.1: Rscript households.R
# The data are made up, as the `households` fixture of conftest.py makes them.
suppressMessages(library(survey))
i <- 0:239
d <- data.frame(stratum = i %/% 60, psu = i %/% 15, house = i %/% 3, person = i)
d <- transform(d,
  sex = c("F", "M")[1 + (i * (i %/% 7)) %% 2], age = c("mid", "old", "young")[1 + (i * 2 + i %/% 11) %% 3],
  x = 5 + 3 * sin(i * 1.7) + cos(psu), w = 10 + i %% 7 + 3 * (psu %% 5),
  N1 = 10 + 2 * stratum, N2 = 8 + psu %% 4, N3 = 3 + house %% 3
)
d$y <- 20 + 2 * d$x + 4 * sin(i^2) + 3 * sin(d$psu) + 2 * (d$sex == "M")
d$sick <- as.numeric(sin(i * 2.3) + d$x / 10 > 1.1)
d$gappy <- ifelse(i %% 9 == 0, NA, d$y)

one <- svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~N1, data = d)
three <- svydesign(~ psu + house + person, strata = ~stratum, fpc = ~ N1 + N2 + N3, data = d)
known <- c(4800, 2300, 1500, 1700, 24500)
calibrated <- function(design, ...) calibrate(design, ~ sex + age + x, known, epsilon = 1e-12, ...)
designs <- list(
  one = one, three = three,
  rows = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  post = postStratify(one, ~sex, data.frame(sex = c("F", "M"), Freq = c(2500, 2300))),
  linear = calibrated(one), raking = calibrated(one, calfun = "raking"),
  logit = calibrated(one, calfun = "logit", bounds = c(0.3, 2.2)),
  bounded = calibrated(one, bounds = c(0.6, 1.9)),
  trimmed = trimWeights(calibrated(one), lower = 10, upper = 36),
  three_raking = calibrated(three, calfun = "raking"),
  jackknife = as.svrepdesign(one, "JKn", mse = TRUE),
  jackknife_raking = calibrated(as.svrepdesign(one, "JKn", mse = TRUE), calfun = "raking", compress = FALSE)
)
both <- function(m) list(unname(c(coef(m))), unname(c(unlist(SE(m)))))
found <- lapply(designs, function(s) list(
  mean = both(svymean(~ gappy + x, s, na.rm = TRUE)), total = both(svytotal(~y, s)),
  ratio = both(svyratio(~y, ~x, s)), by = both(svyby(~y, ~age, s, svymean)),
  proportion = both(svymean(~ factor(sick), s)),
  quantile = both(svyquantile(~y, s, c(0.25, 0.5), df = 12)),
  logistic = both(svyglm(sick ~ x + sex, s, family = quasibinomial, epsilon = 1e-12))
))
old <- subset(one, age == "old" & psu %% 4 != 1)
by_sex <- svyby(~y, ~sex, designs$jackknife, svymean, covmat = TRUE, return.replicates = TRUE)
found$other <- list(
  effects = unname(c(
    deff(svymean(~y, one, deff = "replace")), deff(svytotal(~y, one, deff = "replace")),
    sapply(c("mid", "old", "young"), function(a) deff(svymean(~y, subset(one, age == a), deff = "replace")))
  )),
  covariance = c(vcov(svyby(~y, ~age, one, svymean, covmat = TRUE))),
  logit = c(confint(svyciprop(~sick, old, method = "xlogit"))),
  beta = c(confint(svyciprop(~sick, old, method = "beta"))),
  woodruff = c(confint(svyquantile(~y, old, 0.5, alpha = 0.1))),
  standardised = both(svyby(~y, ~sex, svystandardize(one, ~age, ~sex, c(5, 2, 3)), svymean)),
  transformed = both(svycontrast(by_sex, quote(`F` / M)))
)
lines <- sapply(found, jsonlite::toJSON, digits = I(10))
writeLines(c("{", paste0('"', names(lines), '": ', lines, collapse = ",\n"), "}"), "households.json")
