# Rscript zoo.R FOLDER NAME prints the median CPU seconds of three fits by the reference program, and its criterion.
suppressMessages({ library(glmmTMB); library(mgcv); library(ordinal) })
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(file.path(arguments[1], arguments[2], "data.csv"), stringsAsFactors = TRUE, check.names = FALSE)
reml <- function(...) glmmTMB(..., data = d, REML = TRUE)

fit <- function() switch(arguments[2],
  sleepstudy = reml(reaction ~ days + (1 + days | subject)),
  cake = reml(angle ~ recipe * temperature + (1 | replicate) + (1 | recipe:replicate)),
  owls = reml(calls ~ food * parent + arrival + offset(log(brood)) + (1 | nest),
              ziformula = ~food, dispformula = ~food, family = nbinom2),
  arabidopsis = reml(fruits ~ nutrient + clipping + rack + (1 | population),
                     ziformula = ~ nutrient + rack + (1 | population), family = truncated_nbinom2),
  chicks = reml(weight ~ day + day:diet + (1 | chick), family = Gamma(link = "log")),
  gasoline = reml(yield ~ endpoint + (1 | crude), family = beta_family),
  hearing = reml(cbind(correct, trials - correct) ~ loud + noise + (1 | child), family = betabinomial),
  cod = reml(density ~ depth + I(depth^2) + (1 | year), family = tweedie),
  meuse = glmmTMB(log_zinc ~ root_distance + exp(place + 0 | all), REML = TRUE,
                  data = transform(d, place = numFactor(x, y), all = factor(1))),
  mcycle = gam(acceleration ~ s(time, bs = "cr", k = 20), knots = list(time = seq(2, 59, 3)), data = d, method = "REML"),
  seatbelts = {
    round_trip <- diag(12) - diag(12)[c(2:12, 1), ]
    zero_sum <- contr.helmert(12)
    d$season <- zero_sum[d$month, ]
    d$year <- factor(d$year)
    gam(killed ~ law + log_petrol + season + s(year, bs = "re"), family = poisson, data = d, method = "REML",
        paraPen = list(season = list(crossprod(round_trip %*% round_trip %*% zero_sum))))
  },
  wine = clmm(ordered(rating) ~ temperature + contact + (1 | judge), data = d),
  stop("no reference program for ", arguments[2])
)

seconds <- numeric(3)
for (i in 1:3) seconds[i] <- sum(system.time(result <- suppressWarnings(fit()))[1:2])
criterion <- if (inherits(result, "gam")) -result$gcv.ubre else if (inherits(result, "clmm")) result$logLik else -result$fit$objective
cat(median(seconds), format(criterion, digits = 12), "\n")
