# Writes generics.json. Run it from the repository's root.
heart <- read.csv("datasets/SAheart.csv")
new <- heart[1:3, ]
first <- function(x) head(na.omit(as.vector(as.matrix(x))), 3)
answers <- function(fit, small) {
  linear <- !inherits(fit, "glm")
  found <- list(
    "coef(fit)" = coef(fit),
    "vcov(fit)" = vcov(fit),
    "confint(fit)" = if (linear) confint(fit) else confint.default(fit),
    "rstandard(fit)" = if (linear) rstandard(fit) else rstandard(fit, type = "pearson"),
    "anova(small, fit)" = if (linear) anova(small, fit) else anova(small, fit)$Deviance
  )
  calls <- c(
    "fitted(fit)", "residuals(fit)", 'residuals(fit, "pearson")', 'residuals(fit, "response")',
    "predict(fit, new)", 'predict(fit, new, type = "response")',
    'predict(fit, new, type = "response", se.fit = TRUE)$se.fit', "model.matrix(fit)",
    "nobs(fit)", "df.residual(fit)", "deviance(fit)", "sigma(fit)", "logLik(fit)", "AIC(fit)",
    "BIC(fit)", "hatvalues(fit)", "cooks.distance(fit)"
  )
  if (linear) {
    calls <- c(
      calls, 'predict(fit, new, interval = "prediction")[, -1]', "rstudent(fit)", "dffits(fit)",
      "dfbetas(fit)", "anova(fit)"
    )
    found[['drop1(fit, test = "F")']] <- drop1(fit, test = "F")[["Sum of Sq"]]
  }
  for (call in calls) found[[call]] <- eval(str2lang(call))
  numbers <- sapply(found, function(x) paste(signif(first(x), 10), collapse = ", "))
  paste0("  ", sapply(names(found), deparse), ": [", numbers, "]", collapse = ",\n")
}
probit <- function(formula) glm(formula, binomial("probit"), heart, epsilon = 1e-15, maxit = 100)
cat(
  '{"lm": {\n', answers(lm(sbp ~ age + famhist + ldl, heart), lm(sbp ~ age, heart)),
  '\n}, "glm": {\n', answers(probit(chd ~ age + famhist + ldl), probit(chd ~ age)), "\n}}\n",
  sep = "", file = "tests/fits/generics.json"
)
