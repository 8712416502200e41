# Fit the compiled template, and time it: Rscript fit_naomi.R REQUEST.json ANSWER.json
suppressMessages({library(Matrix); library(TMB)})
paths <- commandArgs(trailingOnly = TRUE)
request <- jsonlite::fromJSON(paths[1], simplifyMatrix = FALSE)
seconds <- function(expression) system.time(expression)[["elapsed"]]

as_data <- function(value) {
  if (is.null(names(value))) return(as.numeric(value))
  sparseMatrix(as.integer(value$i), as.integer(value$j), x = as.numeric(value$x), dims = value$shape,
               index1 = FALSE, repr = "T")
}
data <- lapply(request$data, as_data)
start <- c(lapply(request$latent_sizes, numeric), request$hyperparameters)
random <- names(Filter(function(size) size > 0, request$latent_sizes))
dyn.load(request$library)

stages <- list()
stages$tape <- seconds(objective <- MakeADFun(data, start, random = random, DLL = "naomi", silent = TRUE))
stages$optimise <- seconds(
  optimum <- nlminb(objective$par, objective$fn, objective$gr, control = list(iter.max = 500, eval.max = 1000))
)
mode <- objective$env$last.par.best
stages$hessian <- seconds(optimHess(optimum$par, objective$fn, objective$gr))

nodes <- do.call(cbind, lapply(request$nodes[names(optimum$par)], as.numeric))
at_nodes <- numeric(nrow(nodes))
node_seconds <- seconds(for (i in seq_along(at_nodes)) at_nodes[i] <- -objective$fn(nodes[i, ]))

jsonlite::write_json(
  list(stages = stages, converged = optimum$convergence == 0, iterations = optimum$iterations,
       log_laplace = -optimum$objective, mode = lapply(split(unname(mode), names(mode)), I),
       node_seconds = node_seconds, at_nodes = I(at_nodes), version = as.character(packageVersion("TMB"))),
  paths[2], auto_unbox = TRUE, digits = NA, na = "null"
)
