# Writes validation.json: Rscript tests/inference/validation.R, from the project's root.
suppressMessages({library(rms); library(survival); library(jsonlite)})
set.seed(1)
heart <- read.csv("datasets/SAheart.csv", stringsAsFactors = TRUE)
corrected <- function(fit, rows) unclass(rms::validate(fit, B = 4000))[rows, c("index.orig", "optimism")]

linear <- corrected(
  ols(Fertility ~ Agriculture + Examination + Education + Catholic + Infant.Mortality, swiss, x = TRUE, y = TRUE),
  c("R-square", "MSE", "Slope", "Intercept"))
logistic <- corrected(
  lrm(chd ~ sbp + tobacco + ldl + adiposity + famhist + typea + obesity + alcohol + age, heart, x = TRUE, y = TRUE),
  c("Dxy", "B", "Slope", "Intercept"))
cox <- corrected(
  cph(Surv(time, status) ~ trt + celltype + karno + diagtime + age + prior, veteran, x = TRUE, y = TRUE),
  c("Dxy", "Slope"))

# Coarse times and predictors, so that both tie.
d <- transform(veteran, stop = ceiling(time / 20), w = 1 + age %% 3)
d$start <- pmin(d$diagtime %% 4, d$stop - 1)
C <- function(formula, ...) concordance(coxph(formula, d, ...))$concordance
concordances <- list(
  "Surv(stop, status) ~ karno + trt" = C(Surv(stop, status) ~ karno + trt),
  "Surv(stop, status) ~ karno + strata(celltype)" = C(Surv(stop, status) ~ karno + strata(celltype)),
  "Surv(start, stop, status) ~ karno + trt" = C(Surv(start, stop, status) ~ karno + trt),
  "Surv(start, stop, status) ~ karno + strata(celltype)" = C(Surv(start, stop, status) ~ karno + strata(celltype)))
weighted <- concordance(coxph(Surv(start, stop, status) ~ karno + trt, d, weights = w))$concordance

write_json(
  list(linear = linear, logistic = logistic, cox = cox, concordances = concordances, weighted = weighted),
  "tests/inference/validation.json", digits = 12, auto_unbox = TRUE)
