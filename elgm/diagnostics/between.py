"""One posterior against another. Either may be a fit, or a DataFrame of draws with a column for each quantity."""

import warnings

import numpy as np
import pandas as pd

from elgm.engine.arrays import Floats
from elgm.estimators.base import Estimator
from elgm.marginals.fits import FitOrTable, Names, block_of, fitted, select
from elgm.posterior.base import Posterior
from elgm.posterior.chains import evenly
from elgm.validation import check_count

_DRAWS = 2000
_MOST_MMD_DRAWS = 2000


def moment_errors(fit: FitOrTable, reference: FitOrTable, names: Names = None) -> pd.DataFrame:
    """The errors of posterior means and standard deviations.

    Parameters
    ----------
    fit, reference : Estimator, Pipeline or DataFrame
        A DataFrame holds draws, or is a fit's `summary`. Fits are compared on the unconstrained scale.
    names : str or list of str, optional
        Parameters, or blocks of them such as "herd". By default all of the reference's.

    Returns
    -------
    DataFrame
        A row for each block and a last one, "all": its `size`, `mean_rmse`, `mean_mae`, `sd_rmse` and `sd_mae`.
    """
    expected = moments_of(reference, "reference")
    expected = expected.iloc[select(names, list(expected.index), "parameter")]
    errors = _columns(moments_of(fit, "fit").T, "fit", list(expected.index)).T - expected
    squared, absolute = _by_block(errors**2), _by_block(errors.abs())
    table = squared[["size"]]
    for moment in ("mean", "sd"):
        table = table.assign(**{f"{moment}_rmse": np.sqrt(squared[moment]), f"{moment}_mae": absolute[moment]})
    return table


def distances(fit: FitOrTable, reference: FitOrTable, names: Names = None, *, by_block: bool = True) -> pd.DataFrame:
    """The two-sample Kolmogorov-Smirnov (`ks`) and standardised Anderson-Darling (`ad`) statistics of each marginal.

    The arguments are those of `moment_errors`, but a DataFrame must hold draws. A fit gives 2,000, or NUTS what it
    has if that is fewer. With `by_block`, a row is the mean over a block, and the last row is that over "all". For two
    independent samples of n draws from one distribution, `ks` is about 1.23 / sqrt(n) and `ad` about 0.
    """
    ours, theirs = _paired(fit, reference, names)
    rows = [_statistics(a, b) for a, b in zip(ours.to_numpy().T, theirs.to_numpy().T, strict=True)]
    table = pd.DataFrame(rows, theirs.columns.rename("name"), ["ks", "ad"])
    return _by_block(table) if by_block else table


def mmd(fit: FitOrTable, reference: FitOrTable, names: Names = None) -> float:
    """The maximum mean discrepancy between the joint distributions, with the arguments of `distances`.

    The kernel is exp(-d**2 / m), where m is the median squared distance between the reference's draws. It is the
    biased estimate, from at most 2,000 draws of each, so two samples of n from one distribution give about
    1.1 / sqrt(n).
    """
    from sklearn.metrics.pairwise import euclidean_distances

    ours, theirs = (evenly(draws.to_numpy(), _MOST_MMD_DRAWS) for draws in _paired(fit, reference, names))
    ours, theirs = ours - theirs.mean(axis=0), theirs - theirs.mean(axis=0)
    within = euclidean_distances(theirs, squared=True)
    width = np.median(within[np.triu_indices(len(theirs), 1)])
    if not width > 0:
        raise ValueError("Most draws of the reference are equal, so they give the kernel no width.")
    pairs = (within, euclidean_distances(ours, squared=True), euclidean_distances(ours, theirs, squared=True))
    first, second, across = (np.exp(-squares / width).mean() for squares in pairs)
    return float(np.sqrt(max(first + second - 2 * across, 0.0)))


def exceedance(fit: FitOrTable, reference: FitOrTable, threshold: float, expression: str | None = None) -> pd.DataFrame:
    """The `probability` of being above a threshold, the `reference`'s, and the `error`, for each quantity.

    The quantities are a DataFrame's columns, or for a fit the rows of a named `expression` (by default the mean).
    Those are matched by the labels of their table, and numbered from 0 in the result unless the other's columns are
    labels too. Columns that only count from 0, as in `DataFrame(fit.evaluate(...))`, are positions.
    """
    if isinstance(threshold, bool) or not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
        raise ValueError(f"threshold must be a number, not {threshold!r:.80}.")

    first, second = _quantities(fit, "fit", reference, expression), _quantities(reference, "reference", fit, expression)
    if not isinstance(fit, pd.DataFrame) and not isinstance(reference, pd.DataFrame):
        first, second = (_numbered(table) for table in (first, _in_order_of(first.columns, second)))
    ours, theirs = ((draws > threshold).mean() for draws in _paired(first, second, None))
    return pd.DataFrame({"probability": ours, "reference": theirs, "error": ours - theirs})


def _quantities(given: FitOrTable, argument: str, other: FitOrTable, expression: str | None) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    fit = _estimator(given, argument)
    binding = fit.posterior_.binding
    rows = binding.tables[binding.structure.output(expression).table].frame.index.to_flat_index()
    table = pd.DataFrame(fit.evaluate(as_draws(given, argument), expression), columns=rows)
    if isinstance(other, pd.DataFrame):
        counts = other.columns.equals(pd.RangeIndex(other.shape[1]))
        return table if not counts and rows.is_unique and other.columns.isin(rows).any() else _numbered(table)
    return table


def _in_order_of(rows: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    if table.columns.equals(rows):
        return table
    if rows.is_unique and table.columns.is_unique and rows.isin(table.columns).all():
        return table.loc[:, rows]
    if len(rows) == table.shape[1] and any(one.equals(pd.RangeIndex(len(one))) for one in (rows, table.columns)):
        return table
    raise ValueError("fit and reference have differently labelled rows. Pass each one's `evaluate` on the same X.")


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(range(table.shape[1]), axis=1)


def as_draws(given: FitOrTable, argument: str, columns: list[str] | None = None) -> pd.DataFrame:
    """Finite unconstrained draws, of these columns or of all."""
    if not isinstance(given, pd.DataFrame):
        fit = _estimator(given, argument)
        given = fit.sample(draw_count(fit.posterior_, None), scale="unconstrained")
    if len(given) < 2 or _is_summary(given):
        raise ValueError(f"{argument} must hold at least 2 draws, one in each row, as `sample` returns them.")
    return _columns(given, argument, list(given.columns) if columns is None else columns)


def draw_count(posterior: Posterior, n_draws: int | None, default: int = _DRAWS) -> int:
    """A sampler has no more different draws than its chains hold."""
    if n_draws is not None:
        return check_count("n_draws", n_draws, least=2)
    return int(min(default, posterior.most_draws))


def moments_of(given: FitOrTable, argument: str) -> pd.DataFrame:
    """The `mean` and `sd` of each parameter."""
    if not isinstance(given, pd.DataFrame):
        given = _estimator(given, argument).summary(scale="unconstrained")
    if _is_summary(given):
        return _columns(given[["mean", "sd"]].T, argument, list(given.index)).T
    draws = as_draws(given, argument)
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std()})


def _estimator(given: FitOrTable, argument: str) -> Estimator:
    return fitted(given, argument, "a DataFrame of draws or ")


def _is_summary(table: pd.DataFrame) -> bool:
    return {"kind", "mean", "sd"} <= set(table.columns) and table["kind"].isin(["latent", "hyper"]).all()


def _columns(table: pd.DataFrame, argument: str, names: list[str]) -> pd.DataFrame:
    if not names:
        raise ValueError(f"{argument} has no parameters.")
    if table.columns.has_duplicates:
        raise ValueError(f"{argument} has {table.columns[table.columns.duplicated()][0]!r} twice. Keep one.")
    if missing := [name for name in names if name not in table.columns]:
        raise ValueError(
            f"{argument} lacks {missing[0]!r} ({len(missing)} missing in all). Use draws of the same model on the "
            "unconstrained scale, or pass the `names` that both have."
        )
    values = _as_numbers(table[names], argument)
    if not (finite := np.isfinite(values).all(axis=0)).all():
        raise ValueError(f"{argument} has a missing or infinite value for {names[finite.argmin()]!r}.")
    return pd.DataFrame(values, table.index, table[names].columns)


def _as_numbers(table: pd.DataFrame, argument: str) -> Floats:
    try:
        return table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold only numbers: {error}.") from error


def _paired(fit: FitOrTable, reference: FitOrTable, names: Names) -> tuple[pd.DataFrame, pd.DataFrame]:
    theirs = as_draws(reference, "reference")
    theirs = theirs.iloc[:, select(names, list(theirs.columns), "parameter")]
    return as_draws(fit, "fit", list(theirs.columns)), theirs


def _statistics(first: Floats, second: Floats) -> tuple[float, float]:
    from scipy import stats

    if np.ptp(np.concatenate([first, second])) == 0:
        return 0.0, 0.0
    with warnings.catch_warnings():
        # SciPy warns about its p-values, which are not used.
        warnings.simplefilter("ignore")
        ks = stats.ks_2samp(first, second, method="asymp").statistic
        return float(ks), float(stats.anderson_ksamp([first, second]).statistic)


def _by_block(table: pd.DataFrame) -> pd.DataFrame:
    """The mean of each column in each block, and then over all rows."""
    groups = table.groupby(block_of, sort=False)
    means = pd.concat([groups.mean(), table.mean().to_frame("all").T]).rename_axis("block")
    means.insert(0, "size", [*groups.size(), len(table)])
    return means
