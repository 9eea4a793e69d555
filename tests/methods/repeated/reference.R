# Simulates trial.csv, and writes the numbers of reference.csv: Rscript reference.R
# Needs nlme, lmerTest, pbkrtest, car and clubSandwich.

suppressMessages({library(nlme); library(lmerTest); library(clubSandwich)})
set.seed(7)
d <- expand.grid(visit = 1:5, subject = 1:36)
d$centre <- (d$subject - 1) %% 9 + 1
d$arm <- sample(c("a", "b", "c"), 36, TRUE, c(0.45, 0.35, 0.2))[d$subject]
d$sex <- sample(c("f", "m"), 36, TRUE)[d$subject]
d$rater <- sample(6, 180, TRUE)
d$day <- round(7 * d$visit + runif(180, -3, 3), 1)
d$x <- round(rnorm(180, 1), 2)
noise <- t(chol(0.6^abs(outer(1:5, 1:5, "-")))) %*% matrix(rnorm(180), 5)
d$y <- round(10 + 0.4 * d$visit * (d$arm == "b") + 0.5 * d$x + 1.8 * rnorm(9)[d$centre] +
  rnorm(36)[d$subject] + 0.4 * rnorm(6)[d$rater] + c(noise) * (0.8 + 0.15 * d$visit), 2)
d <- d[sample(180, 150), ]
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)
d <- d[order(d$subject, d$visit), ]

sink("reference.csv")
cat("name,value\n")
put <- function(name, ...) cat(sprintf("%s,%.9g\n", name, as.numeric(unlist(list(...)))), sep = "")
cr2 <- function(name, m, cluster) {
  put(paste(name, "CR2"), coef_test(m, "CR2", cluster = cluster)[, c("SE", "df_Satt")])
  put(paste(name, "CR1"), sqrt(diag(as.matrix(vcovCR(m, cluster, "CR1")))))
}
fitted <- function(name, m) {
  put(name, logLik(m), summary(m)$tTable[, 1:2])
  if (!is.null(s <- m$modelStruct$corStruct)) put(paste(name, "psi"), coef(s, FALSE))
  m
}

f <- y ~ arm + visit + x
by_visit <- varIdent(form = ~ 1 | visit)
tight <- glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500)
plain <- function(name, ...) fitted(name, gls(f, d, control = tight, ...))
m <- fitted("ar1", gls(f, d, corAR1(form = ~ visit | subject), control = tight))
put("ar1 normalized", residuals(m, "normalized"))
cr2("ar1", m, d$centre)
m <- fitted("us", gls(f, d, corSymm(form = ~ visit | subject), by_visit, control = tight))
cr2("us", m, d$subject)
m <- plain("cs", corCompSymm(form = ~ 1 | subject))
m <- plain("csh", corCompSymm(form = ~ 1 | subject), by_visit)
m <- plain("arh1", corAR1(form = ~ visit | subject), by_visit)
m <- plain("toeplitz", corARMA(form = ~ visit | subject, p = 4))
m <- plain("exponential", corExp(7, form = ~ day | subject), varIdent(form = ~ 1 | arm))
m <- plain("weighted", corAR1(form = ~ visit | subject), varFixed(~day))
m <- plain("unequal", weights = varIdent(form = ~ 1 | arm))

tight <- lmeControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500, niterEM = 0)
m <- fitted("mixed ar1", lme(f, d, ~ 1 | subject, corAR1(form = ~visit), control = tight))
put("mixed ar1 effects", ranef(m))
cr2("mixed ar1", m, d$subject)
m <- fitted("mixed exponential", lme(
  f, d, ~ 1 | centre, corExp(7, form = ~ day | centre / subject), varExp(form = ~visit),
  control = tight))
m <- fitted("mixed us", lme(
  f, d, ~ 1 | centre, corSymm(form = ~ visit | centre / subject), by_visit, control = tight))

exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
terms <- c(
  nested = "(1 | centre) + (1 | subject)", slopes = "(1 + visit | subject)",
  crossed = "(1 | subject) + (1 | rater)", singular = "(1 | subject) + (1 | centre:visit)"
)
columns <- c("F value", "DenDF", "Pr(>F)")
for (name in names(terms)) {
  f <- as.formula(paste("y ~ arm * sex + arm * x +", terms[name]))
  m <- suppressMessages(lmer(f, d, control = exact))
  put(paste(name, "KR"), coef(summary(m, ddf = "Kenward-Roger"))[, 2:3])
  put(paste(name, "KR III"), anova(m, type = 3, ddf = "Kenward-Roger")[, columns])
  put(paste(name, "III"), anova(m, type = 3)[, columns])
  put(paste(name, "II"), car::Anova(m)$Chisq)
  put(paste(name, "singular"), isSingular(m))
  if (name == "nested") cr2(name, m, d$centre)
  if (name == "slopes") cr2(name, m, d$subject)
}
sink()
