# The fits that test_quadrature_fits.py quotes: Rscript tests/quadrature/reference.R
library(lme4)
options(digits = 8)
tight <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
data(ohio, package = "geepack")
for (nodes in c(2, 3, 7)) {
  m <- glmer(resp ~ age + smoke + (1 | id), ohio, binomial, nAGQ = nodes, control = tight)
  print(unname(c(nodes, logLik(m), VarCorr(m)$id, fixef(m), sqrt(diag(vcov(m))))))
}
