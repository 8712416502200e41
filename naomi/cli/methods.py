"""Which estimator `naomi fit` uses, and with what settings."""

import secrets
from argparse import Namespace

import elgm
import naomi
from naomi.cli.arguments import LARGEST_SEED
from naomi.outputs.record import METHODS
from naomi.prepare.times import Tables, is_full

# The Laplace approximation is biased on the full model, and up to this size sampling costs at most twice as much.
MOST_SAMPLED_DISTRICTS = 200
_AMPLE_DRAWS = 4000
# Four chains share one core's vector lanes, so these fill two. Twice the chains need twice the draws for R-hat.
_CHAINS = {"n_chains": 8, "n_warmup": 120, "max_draws": 40_000}
# The default stops once the slowest parameter's mean is known to a tenth of an sd. With so few effective draws over
# eight chains, R-hat is about 1.08 by chance.
_BRIEF = {"target_ess": 100, "target_rhat": 1.1, "target_accept": 0.85}


def choose_method(arguments: Namespace, tables: Tables) -> str:
    if arguments.method:
        return str(arguments.method)
    is_sampled = is_full(tables) and len(tables["districts"]) <= MOST_SAMPLED_DISTRICTS
    return "nuts" if is_sampled and not arguments.no_correction else "importance"


def make_estimator(arguments: Namespace, tables: Tables) -> elgm.Estimator:
    method = choose_method(arguments, tables)
    settings = {
        "random_state": secrets.randbelow(LARGEST_SEED) if arguments.seed is None else arguments.seed,
        "n_jobs": arguments.jobs,
        "k": arguments.k,
        "n_components": arguments.n_components,
        "correction": False if arguments.no_correction else None,
    }
    if method in ("nuts", "auto"):
        settings["n_draws"] = max(arguments.draws, 0 if arguments.method == "nuts" else _AMPLE_DRAWS)
    if method == "nuts":
        settings |= _CHAINS | ({} if arguments.method else _BRIEF)
    given = {name: value for name, value in settings.items() if value is not None}
    return getattr(elgm, METHODS[method])(naomi.FullModel() if is_full(tables) else naomi.SimplifiedModel(), **given)
