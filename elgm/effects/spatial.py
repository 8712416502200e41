"""Effects over the nodes of a graph."""

from collections.abc import Hashable
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.base import Effect
from elgm.effects.constraints import Sums, constraint_sd
from elgm.effects.layout import Contrasts, Draws, Layout, contrast
from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array, Numeric
from elgm.geometry.graph import Graph
from elgm.hyperparameters import PriorOrNumber
from elgm.maths import LOG_2PI, normal_log_density
from elgm.priors import Beta, PCMixing
from elgm.tables import Table, refuse


class ICAR(Effect):
    """An intrinsic conditional autoregression, scaled so that `sigma` is its typical standard deviation.

    Parameters
    ----------
    column, sigma, slope, replicate, name
        As for `Effect`.
    graph : Graph
        Every node gets a value, with or without data. Islands are independent.
    constraint : {"component", "all"}
        Which sums are held near zero: that of each component of two or more nodes, or one over all the nodes.

    Examples
    --------
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> graph = Graph.from_edges([("A", "B"), ("B", "C"), ("C", "D")])
    >>> X, y = {"area": list("ABCDABCD")}, [9, 15, 25, 41, 11, 14, 28, 38]
    >>> model = Model(Poisson(exp(Intercept() + ICAR("area", graph))))
    """

    def __init__(
        self,
        column: Hashable,
        graph: Graph,
        *,
        sigma: PriorOrNumber = None,
        constraint: str = "component",
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.graph = graph
        self.constraint = constraint

    def log_density(self, values: Array, levels: pd.Index, sigma: Array) -> Array:
        return self._structured_log_density(values, sigma)

    def _levels(self, columns: list[tuple[pd.Series, str]], tables: list[Table]) -> pd.Index:
        if not isinstance(self.graph, Graph):
            raise ValueError(f"{type(self).__name__}'s `graph` must be a Graph. Make one with Graph.from_edges(pairs).")
        return pd.Index(self.graph.nodes, tupleize_cols=False)

    def _locate(self, levels: pd.Index, values: pd.Series, source: str) -> Ints:
        found = super()._locate(levels, values, source)
        refuse(found < 0, values, source, "is not a node of the graph. Correct it, or add it to the graph's `nodes`")
        return found

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        from scipy.sparse.linalg import splu

        contrasts = self._whitening()[0]
        root = sparse.diags_array(self._row_precisions(contrasts.shape[0]) ** 0.5) @ contrasts
        # Least squares on white noise, as an augmented system: the constraints would make the normal equations dense.
        system = sparse.block_array([[sparse.eye_array(root.shape[0]), root], [root.T, None]], format="csc")
        noise = np.zeros((system.shape[0], shape[0] * shape[1]))
        noise[: root.shape[0]] = rng.standard_normal((*shape, root.shape[0])).reshape(-1, root.shape[0]).T
        return hypers["sigma"] * splu(system).solve(noise)[root.shape[0] :].T.reshape(*shape, -1)

    def _summed_groups(self) -> list[Ints]:
        connected = [members for members in self.graph._members if len(members) > 1]
        if self.constraint not in ("component", "all"):
            raise ValueError(f"`constraint` must be 'component' or 'all', not {self.constraint!r}.")
        if self.constraint == "all" and len(connected) != 1:
            raise ValueError(
                f"constraint='all' needs exactly one component of two or more nodes, and the graph has "
                f"{len(connected)}. Use constraint='component'."
            )
        return connected if self.constraint == "component" else [np.arange(len(self.graph.nodes))]

    def _sums(self, layout: Layout) -> Sums:
        return Sums(self.graph._laplacian, self._summed_groups())

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts:
        (matrix, log_determinant), sigma = self._whitening(), hyperparameters["sigma"]
        precision = self._row_precisions(matrix.shape[0]) * sigma**-2
        return Contrasts(contrast(parts[0], matrix), precision, log_determinant - 2 * matrix.shape[1] * anp.log(sigma))

    def _whitening(self) -> tuple[sparse.csr_array, float]:
        """A matrix D with precision D'D (a row for each edge, island and constraint), and its log determinant."""
        graph, groups = self.graph, self._summed_groups()
        (scale, log_determinant), first = graph._scaling, graph._pairs[:, 0]
        islands = [members for members in graph._members if len(members) == 1]
        for group, connected in zip(groups, (m for m in graph._members if len(m) > 1), strict=True):
            log_determinant += np.log(len(connected) / constraint_sd(len(group)) ** 2)
        columns, sizes = np.concatenate([graph._pairs.ravel(), *islands, *groups]), list(map(len, islands + groups))
        weights = np.append(np.outer(scale[first] ** 0.5, [1.0, -1.0]), np.ones(sum(sizes)))
        starts = np.cumsum([0, *[2] * len(first), *sizes])
        return sparse.csr_array((weights, columns, starts), shape=(len(starts) - 1, len(graph.nodes))), log_determinant

    def _row_precisions(self, n_rows: int) -> np.ndarray:
        tight = [constraint_sd(len(group)) ** -2 for group in self._summed_groups()]
        return np.concatenate([np.ones(n_rows - len(tight)), tight])

    def _structured_log_density(self, values: Array, sigma: Numeric) -> Array:
        contrasts, log_determinant = self._whitening()
        white = contrast(values, contrasts)
        # The constraints' weights come last, so that their sums are of unit weights and cancel exactly.
        squares = anp.sum((white / sigma) ** 2 * self._row_precisions(contrasts.shape[0]), axis=-1)
        return 0.5 * (log_determinant - squares) - contrasts.shape[1] * (anp.log(sigma) + 0.5 * LOG_2PI)


class BYM2(ICAR):
    """The sum of an ICAR effect and independent noise, with total standard deviation `sigma` (Riebler et al. 2016).

    Parameters
    ----------
    column, graph, sigma, constraint, slope, replicate, name
        As for `ICAR`.
    mixing : Prior, Hyperparameter or float, optional
        The share of the variance that is spatial. The default is Beta(0.5, 0.5).
    structured_name : str, optional
        The name of the unit-variance ICAR part, which is in the latent field too. By default `<name>.structured`.

    Examples
    --------
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> graph = Graph.from_edges([("A", "B"), ("B", "C")], nodes=["A", "B", "C", "island"])
    >>> X, y = {"area": ["A", "B", "C", "island"] * 2}, [9, 15, 25, 41, 11, 14, 28, 38]
    >>> model = Model(Poisson(exp(Intercept() + BYM2("area", graph))))
    """

    domains: ClassVar[dict[str, str]] = {"mixing": "unit", "sigma": "positive"}

    def __init__(
        self,
        column: Hashable,
        graph: Graph,
        *,
        sigma: PriorOrNumber = None,
        mixing: PriorOrNumber = None,
        constraint: str = "component",
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
        structured_name: str | None = None,
    ) -> None:
        super().__init__(column, graph, sigma=sigma, constraint=constraint, slope=slope, replicate=replicate, name=name)
        self.mixing = mixing
        self.structured_name = structured_name

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        if argument == "mixing" and isinstance(self.mixing, PCMixing):
            return self.mixing._on_graph(self.graph.structure().toarray())
        if argument == "mixing" and self.mixing is None:
            return Beta(0.5, 0.5)
        return super()._prior(argument, unit)

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        structured, mixing = super()._draw_replicates(shape, layout, rng, hypers), hypers["mixing"]
        noise = hypers["sigma"] * rng.standard_normal(structured.shape)
        return mixing**0.5 * structured + (1 - mixing) ** 0.5 * noise

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts:
        sigma, mixing, size = hyperparameters["sigma"], hyperparameters["mixing"], len(layout.levels)
        structured, precision = super()._contrasts(parts[1:], layout, {"sigma": np.ones(1)}), sigma**-2 / (1 - mixing)
        return Contrasts(
            anp.concatenate([parts[0] - sigma * mixing**0.5 * parts[1], structured.values], axis=-1),
            anp.concatenate([np.ones(size) * precision, structured.precision]),
            structured.log_determinant + size * anp.log(precision),
        )

    def _part_names(self, name: str) -> list[str]:
        return [name, self.structured_name or f"{name}.structured"]

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        total, structured = parts[0], parts[1]
        sigma, mixing = hyperparameters["sigma"], hyperparameters["mixing"]
        noise = normal_log_density(total - sigma * mixing**0.5 * structured, sigma * (1 - mixing) ** 0.5)
        return anp.sum(noise) + anp.sum(self._structured_log_density(structured, 1.0))
