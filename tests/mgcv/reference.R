# Writes data.csv and reference.csv. Run it in this folder; the stored ones are from mgcv 1.8-41.
# x has 12 distinct values, so s(x, k = 12) and tps(x) are the same full-rank spline.
library(mgcv)
set.seed(1)
n <- 240
d <- data.frame(x = rep(0:11, 20) / 11, u = runif(n), g = sample(8, n, TRUE), e = runif(n, 0.5, 2))
eta <- sin(5 * d$x) + 0.8 * d$u + rnorm(8, 0, 0.5)[d$g] + log(d$e)
d$tweedie <- rTweedie(exp(eta), 1.4, 1.5)
d$student_t <- eta + 0.3 * rt(n, 4)
d$beta <- rbeta(n, 12 * plogis(eta - 1), 12 * plogis(1 - eta))
d$quasipoisson <- rnbinom(n, size = exp(eta + 1) / 2, mu = exp(eta + 1))
d$binomial <- rbinom(n, 1, plogis(eta))
d$negative_binomial <- rnbinom(n, size = 3, mu = exp(eta + 1))
d$gaussian <- eta + rnorm(n, 0, 0.5)
write.csv(signif(d, 5), "data.csv", row.names = FALSE)
d <- read.csv("data.csv")
d$g <- factor(d$g)

families <- list(
  tweedie = tw, student_t = scat, beta = betar, quasipoisson = quasipoisson,
  binomial = binomial, negative_binomial = nb, gaussian = gaussian
)
terms <- c(smooth = "u + s(x, k = 12) + s(g, bs = 're')", linear = "u + x + g")
control <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
rows <- NULL
for (name in names(families)) for (model in names(terms)) {
  formula <- as.formula(paste(name, "~ offset(log(e)) +", terms[[model]]))
  m <- gam(formula, families[[name]](), d, method = "REML", control = control)
  parameters <- switch(name,
    tweedie = c(power = m$family$getTheta(TRUE), dispersion = m$reml.scale),
    student_t = setNames(m$family$getTheta(TRUE), c("df", "scale")),
    beta = c(precision = m$family$getTheta(TRUE)),
    negative_binomial = c(theta = m$family$getTheta(TRUE)),
    quasipoisson = c(dispersion = m$scale)
  )
  s <- summary(m)
  values <- c(
    parameters, slope = coef(m)[["u"]], se = s$se[["u"]], edf = sum(m$edf), deviance = deviance(m),
    deviance_explained = s$dev.expl, aic = AIC(m),
    setNames(m$linear.predictors[1:6], paste0("eta", 1:6))
  )
  rows <- rbind(rows, data.frame(family = name, model, name = names(values), value = signif(values, 7)))
}
write.csv(rows, "reference.csv", row.names = FALSE, quote = FALSE)
