# Writes reference.csv: Rscript reference.R
library(gss)

# Multiples of irrationals, which test_gss.py computes alike.
rows <- function(i) {
  d <- data.frame(t = (i * sqrt(2)) %% 1, x = (i * sqrt(3)) %% 1, y = (i * sqrt(7)) %% 1)
  d$z <- sin(5 * d$t * d$x) + cos(4 * d$y * d$t) + 0.2 * qnorm((i^2 * sqrt(5)) %% 1)
  d$p <- I(cbind(d$x, d$y))
  d
}
old <- rows(1:80)
new <- rows(101:110)
fits <- list(
  cubic = ssanova0(z ~ t * x, data = old, type = "cubic", method = "m", prec = 1e-5),
  tps = ssanova0(z ~ t * p, data = old, type = "tp", method = "m", prec = 1e-5)
)
table <- do.call(rbind, lapply(names(fits), function(name) {
  m <- fits[[name]]
  whole <- predict(m, new, se.fit = TRUE)
  part <- predict(m, new, se.fit = TRUE, include = m$terms$labels[4])
  # log10 of n·λ/θ, in the order of the subspaces
  smoothing <- c(m$nlambda - m$theta, rep(NA, 5))
  data.frame(name, smoothing, sigma = sqrt(m$varht), estimate = whole$fit, se = whole$se.fit,
             interaction = part$fit, interaction_se = part$se.fit)
}))
write.csv(table, "reference.csv", row.names = FALSE)
