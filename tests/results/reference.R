# The numbers in reference.csv: Rscript reference.R > reference.csv
# Needs lme4, lmerTest, emmeans, glmmTMB, ordinal and MASS.

suppressMessages({library(lmerTest); library(emmeans); library(glmmTMB); library(MASS)})
suppressMessages(library(ordinal))
cat("name,value\n")
put <- function(name, values) {
  if (!is.null(dim(values))) values <- t(as.matrix(values))  # row by row
  cat(sprintf("%s,%.10g\n", name, as.numeric(values)), sep = "")
}
quietly <- function(x) suppressMessages(suppressWarnings(x))

# lme4's default inner tolerance leaves errors in the fourth decimal of the log-likelihood.
tight <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13)
herds <- function(f) glmer(f, cbpp, binomial, control = tight)
cbpp1 <- herds(cbind(incidence, size - incidence) ~ period + (1 | herd))
cbpp0 <- herds(cbind(incidence, size - incidence) ~ 1 + (1 | herd))
put("cbpp_profile", quietly(confint(cbpp1)))
put("cbpp_anova", anova(cbpp0, cbpp1)[2, c("AIC", "BIC", "Chisq", "Df", "Pr(>Chisq)")])

sleep1 <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE)
sleep0 <- lmer(Reaction ~ Days + (1 | Subject), sleepstudy, REML = FALSE)
put("sleep_profile", quietly(confint(sleep1)))
put("sleep_anova", anova(sleep0, sleep1)[2, c("AIC", "BIC", "Chisq", "Df", "Pr(>Chisq)")])

# An unbalanced design, so that the degrees of freedom are not whole numbers.
uneven <- sleepstudy[seq_len(180) %% 7 != 0 & seq_len(180) %% 11 != 0, ]
uneven$phase <- factor(uneven$Days %/% 4)
uneven$arm <- factor(as.integer(as.character(uneven$Subject)) %% 3)
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
mixed <- lmer(Reaction ~ phase + arm + Days + (Days | Subject), uneven, control = exact)
put("uneven_t", coef(summary(mixed))[, c("df", "Pr(>|t|)")])
put("uneven_f", anova(mixed)[, c("F value", "DenDF", "Pr(>F)")])
means <- emmeans(mixed, "arm", lmer.df = "satterthwaite")
put("uneven_means", summary(means)[, c("emmean", "SE", "df", "lower.CL", "upper.CL")])
put("uneven_pairs", summary(pairs(means), infer = TRUE)[
  , c("estimate", "SE", "df", "lower.CL", "upper.CL", "p.value")])

tmb <- glmmTMB(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)
means <- emmeans(tmb, "period", df = Inf)
put("cbpp_means", summary(means)[, c("emmean", "SE")])
put("cbpp_odds_ratios", summary(pairs(means), type = "response")[, c("odds.ratio", "SE", "p.value")])
put("cbpp_predictions", as.data.frame(predict(tmb, cbpp[1:6, ], se.fit = TRUE)))

ticks <- glmmTMB(TICKS ~ YEAR + (1 | BROOD) + (1 | LOCATION), grouseticks, poisson)
new <- grouseticks[c(1, 50, 200, 400), ]
put("ticks_predictions", as.data.frame(predict(ticks, new, se.fit = TRUE)))
new$LOCATION <- rev(new$LOCATION)  # pairs of levels that no fitted row has
put("ticks_recombined", as.data.frame(predict(ticks, new, se.fit = TRUE)))

counts <- glm(Days ~ Eth * Age + Sex, poisson, quine, control = list(epsilon = 1e-12))
put("quine_profile", quietly(confint(counts)))
put("quine_grid", summary(emmeans(counts, "Age", regrid = "response"))[, 2:3])
put("quine_data", summary(emmeans(ref_grid(counts, counterfactuals = "Age"), "Age"))[, 2:3])
fall <- function(small, large) deviance(update(counts, small)) - deviance(update(counts, large))
put("quine_lr", c(fall(~ Age + Sex, ~ Eth + Age + Sex), fall(~ Eth + Sex, ~ Eth + Age + Sex),
                  fall(~ Eth * Age, ~ Eth * Age + Sex), fall(~ Eth + Age + Sex, ~ Eth * Age + Sex)))

ratings <- clm(rating ~ temp + contact, data = wine)
put("wine_profile", confint(ratings))
put("wine_probabilities", do.call(rbind, predict(ratings, wine[1, 3:4], se.fit = TRUE)))
