"""The blocks that a model's likelihoods and outputs reach, named without any data."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from elgm.effects.base import Latent
from elgm.expressions import Expression, Placed, Term, as_expression, leaves
from elgm.hyperparameters import Block, Hyperparameter
from elgm.likelihoods.base import Likelihood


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
    likelihoods, effects : dict
        The blocks by name.
    arguments : dict
        For each likelihood, its arguments that vary by row.
    outputs : dict
        The named expressions: the user's, and each likelihood's mean under its name.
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
        arguments = [_row_arguments(likelihood) for likelihood in likelihoods]
        placed = {name: _place(output, likelihoods) for name, output in outputs.items()}
        roots = [Placed(e, one.table) for one, own in zip(likelihoods, arguments, strict=True) for e in own.values()]
        reached = list(walk(roots + list(placed.values())))

        effects = {id(item.expression): item.expression for item in reached if isinstance(item.expression, Latent)}
        names = _name_blocks([*effects.values(), *likelihoods])
        self.effects: dict[str, Latent] = {names[key]: effect for key, effect in effects.items()}
        self.likelihoods: dict[str, Likelihood] = {names[id(one)]: one for one in likelihoods}
        self.arguments = dict(zip(self.likelihoods, arguments, strict=True))
        self.effect_tables = self.tables_read(reached)
        means = {
            name: Placed(next(iter(self.arguments[name].values())), one.table) for name, one in self.likelihoods.items()
        }
        self.outputs = means | placed
        inside = [item.expression for item in reached if isinstance(item.expression, Hyperparameter)]
        given = [value for effect in effects.values() for value in effect._settings()]
        formulas = [value for value in given if isinstance(value, Expression) and varies_by_row(value)]
        inside += [leaf for formula in formulas for leaf in leaves(formula) if isinstance(leaf, Hyperparameter)]
        self.named_hyperparameters: list[Hyperparameter] = list({id(h): h for h in [*declared, *inside]}.values())

    @property
    def blocks(self) -> dict[str, Block]:
        return {**self.effects, **self.likelihoods}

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
        raise ValueError(f"The model has no expression named {name!r}. It has {[*self.outputs, *self.effects]}.")


def varies_by_row(value: object) -> bool:
    """Whether a hyperparameter's place is taken by a column or an expression."""
    return isinstance(value, str | Expression) and not isinstance(value, Hyperparameter)


def _row_arguments(likelihood: Likelihood) -> dict[str, Expression]:
    given = {name: getattr(likelihood, name) for name in likelihood.domains}
    return likelihood._arguments() | {name: as_expression(v) for name, v in given.items() if varies_by_row(v)}


def _place(output: Term | Placed, likelihoods: Sequence[Likelihood]) -> Placed:
    tables = {likelihood.table for likelihood in likelihoods}
    return (
        output
        if isinstance(output, Placed)
        else Placed(as_expression(output), tables.pop() if len(tables) == 1 else None)
    )


def _name_blocks(blocks: list[Block]) -> dict[int, str]:
    """Given names must differ. A default name that is taken gains a number."""
    given = Counter(block.name for block in blocks if block.name is not None)
    for name, count in given.items():
        if count > 1:
            raise ValueError(f"Two blocks are named {name!r}. Rename one, or use the same object to share an effect.")
    taken, names = set(given), {}
    for block in blocks:
        name, number = block.name or block._default_name(), 1
        while block.name is None and name in taken:
            number += 1
            name = f"{block._default_name()}_{number}"
        taken.add(name)
        names[id(block)] = name
    return names
