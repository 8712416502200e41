# Fit a mixed model with glmmTMB, and time it: Rscript fit_glmm.R REQUEST.json ANSWER.json
suppressMessages(library(glmmTMB))
paths <- commandArgs(trailingOnly = TRUE)
request <- jsonlite::fromJSON(paths[1])
frame <- as.data.frame(request$frame, stringsAsFactors = TRUE)

seconds <- system.time(
  fit <- glmmTMB(as.formula(request$formula), frame, family = request$family, REML = TRUE)
)[["elapsed"]]

sds <- lapply(VarCorr(fit)$cond, function(term) unname(attr(term, "stddev")[1]))
if (request$family == "gaussian") sds$residual <- sigma(fit)
jsonlite::write_json(
  list(seconds = seconds, converged = fit$fit$convergence == 0, log_likelihood = -fit$fit$objective, sds = sds,
       version = as.character(packageVersion("glmmTMB"))),
  paths[2], auto_unbox = TRUE, digits = NA
)
