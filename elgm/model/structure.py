"""The blocks that a model's likelihoods and outputs reach, named without any data."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from elgm.effects.base import Latent
from elgm.effects.fixed import Fixed
from elgm.expressions import Expression, Placed, Term, as_expression, leaves
from elgm.hyperparameters import Block, Hyperparameter
from elgm.likelihoods.base import Likelihood, varies_by_row
from elgm.likelihoods.thresholds import Thresholds
from elgm.likelihoods.zeros import INNER, inner


def walk(roots: list[Placed]) -> Iterator[Placed]:
    """Each expression under the roots, once for each table on which it is evaluated, from left to right."""
    seen: set[tuple[int, str | None]] = set()
    pending = roots[::-1]
    while pending:
        item = pending.pop()
        if (id(item.expression), item.table) not in seen:
            seen.add((id(item.expression), item.table))
            yield item
            pending += [Placed(*operand) for operand in item.expression._operands(item.table)[::-1]]


class Structure:
    """A model's parts by name.

    Attributes
    ----------
    likelihoods, effects, wrapped : dict
        The blocks by name. The last are the likelihoods inside others.
    arguments : dict
        For each likelihood, its arguments that vary by row.
    means : dict
        For each likelihood, what `predict` gives.
    outputs : dict
        The named expressions: the user's, and the `means`.
    effect_tables : dict
        For each effect, the tables on which it is evaluated.
    named_hyperparameters : list
        The `Hyperparameter`s that are declared or stand in an expression.
    """

    def __init__(
        self,
        likelihoods: Sequence[Likelihood],
        outputs: Mapping[str, Term | Placed],
        declared: Sequence[Hyperparameter],
    ) -> None:
        for items, kind, argument in (
            (likelihoods, Likelihood, "likelihoods"),
            (declared, Hyperparameter, "hyperparameters"),
        ):
            for item in items:
                if not isinstance(item, kind):
                    raise ValueError(f"A Model's {argument} must each be a {kind.__name__}, not {item!r:.200}.")
        arguments = [likelihood._row_arguments() for likelihood in likelihoods]
        placed = {name: _place(output, likelihoods) for name, output in outputs.items()}
        roots = [Placed(e, one.table) for one, own in zip(likelihoods, arguments, strict=True) for e in own.values()]
        reached = list(walk(roots + list(placed.values())))

        effects = {id(item.expression): item.expression for item in reached if isinstance(item.expression, Latent)}
        wrapped = {id(one): one for outer in likelihoods for one in outer._wrapped() if one not in likelihoods}
        names = _name_blocks([*effects.values(), *likelihoods], list(wrapped.values()))
        self.wrapped: dict[str, Likelihood] = {names[key]: one for key, one in wrapped.items()}
        self.effects: dict[str, Latent] = {names[key]: effect for key, effect in effects.items()}
        self.likelihoods: dict[str, Likelihood] = {names[id(one)]: one for one in likelihoods}
        self.arguments = dict(zip(self.likelihoods, arguments, strict=True))
        self.effect_tables = self.tables_read(reached)
        self.means = {name: one._predicted(self.arguments[name]) for name, one in self.likelihoods.items()}
        self.outputs = {name: Placed(mean, self.likelihoods[name].table) for name, mean in self.means.items()} | placed
        inside = [item.expression for item in reached if isinstance(item.expression, Hyperparameter)]
        given = [value for effect in effects.values() for value in effect._settings()]
        formulas = [value for value in given if isinstance(value, Expression) and varies_by_row(value)]
        inside += [leaf for formula in formulas for leaf in leaves(formula) if isinstance(leaf, Hyperparameter)]
        self.named_hyperparameters: list[Hyperparameter] = list({id(h): h for h in [*declared, *inside]}.values())

    @property
    def blocks(self) -> dict[str, Block]:
        return {**self.effects, **self.likelihoods, **self.wrapped}

    def name_of(self, block: object) -> str:
        return next(name for name, own in self.blocks.items() if own is block)

    def effects_named(self, names: str | Iterable[str] | None) -> frozenset[str]:
        """The effects that `without` lists. Unless an effect has that name, "random" is all but the fixed ones."""
        known = {"random": [name for name, effect in self.effects.items() if not isinstance(effect, Fixed)]}
        known |= {name: [name] for name, effect in self.effects.items() if not isinstance(effect, Thresholds)}
        wanted = (
            [] if names is None else [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
        )
        found: list[str] = []
        for name in wanted:
            if not isinstance(name, str) or name not in known:
                raise ValueError(f"`without` takes names among {list(known)}, not {name!r:.80}.")
            found += known[name]
        return frozenset(found)

    def tables_read(self, reached: Sequence[Placed]) -> dict[str, list[str | None]]:
        """For each effect among the expressions, the tables on which it stands there."""
        names = {id(effect): name for name, effect in self.effects.items()}
        tables: dict[str, list[str | None]] = {}
        for item in reached:
            if id(item.expression) in names:
                tables.setdefault(names[id(item.expression)], []).append(item.table)
        return tables

    def output(self, name: str | None) -> Placed:
        """A named expression or an effect. None means the first likelihood's mean."""
        if name is None:
            return self.outputs[next(iter(self.likelihoods))]
        if name in self.outputs:
            return self.outputs[name]
        if name in self.effects:
            return Placed(self.effects[name], self.effect_tables[name][0])
        if name in (parts := self._named_arguments()):
            return parts[name]
        raise ValueError(
            f"The model has no expression named {name!r}. It has {[*self.outputs, *self.effects, *parts]}."
        )

    def _named_arguments(self) -> dict[str, Placed]:
        """Each argument as `<likelihood>.<argument>`, and what a wrapped likelihood would predict alone."""
        found: dict[str, Placed] = {}
        for name, likelihood in self.likelihoods.items():
            own = {f"{name}.{key}": one for key, one in self.arguments[name].items() if not key.startswith(INNER)}
            for wrapped in likelihood._wrapped():
                arguments, wrapped_name = inner(self.arguments[name]), self.name_of(wrapped)
                own |= {wrapped_name: wrapped._predicted(arguments)}
                own |= {f"{wrapped_name}.{key}": one for key, one in arguments.items()}
            found |= {key: Placed(one, likelihood.table) for key, one in own.items()}
        return found


def _place(output: Term | Placed, likelihoods: Sequence[Likelihood]) -> Placed:
    tables = {likelihood.table for likelihood in likelihoods}
    return (
        output
        if isinstance(output, Placed)
        else Placed(as_expression(output), tables.pop() if len(tables) == 1 else None)
    )


def _name_blocks(blocks: list[Block], wrapped: list[Block]) -> dict[int, str]:
    """Given names must differ. A default name that is taken gains a number. A table's goes to the outer likelihood."""
    defaults = [block._default_name() for block in blocks] + [Block._default_name(block) for block in wrapped]
    blocks = blocks + wrapped
    given = Counter(block.name for block in blocks if block.name is not None)
    for name, count in given.items():
        if count > 1:
            raise ValueError(f"Two blocks are named {name!r}. Rename one, or use the same object to share an effect.")
    taken, names = set(given), {}
    for block, default in zip(blocks, defaults, strict=True):
        name, number = block.name or default, 1
        while block.name is None and name in taken:
            number += 1
            name = f"{default}_{number}"
        taken.add(name)
        names[id(block)] = name
    return names
