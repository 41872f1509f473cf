"""Between a pytree of named parameters and the flat vector that the solvers use."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.tree_util import DictKey, KeyPath, PyTreeDef, SequenceKey

from ..arguments import between
from ..core.objective import Optimiser
from ..errors import InputError, listed, unknown_name
from ..kernels.compiling import compiled
from .indexing import overruns, points_near
from .programs import DERIVATIVE_RULE, digest, program_of
from .tracing import Traced, doubles, trace


@dataclass(frozen=True)
class Layout:
    """The parameters' names, and where each leaf of their pytree lies in the flat vector."""

    names: tuple[str, ...]
    structure: PyTreeDef
    leaves: tuple[tuple[int, tuple[int, ...]], ...]  # each numeric leaf's offset and shape
    reference: str | None = None  # one more quantity of the same kind, which is fixed at zero
    ancillary: tuple[str, ...] = ()  # parameters that are seldom of interest, like an intercept
    undefined: tuple[tuple[str, str], ...] = ()  # names that the data leave out, and why
    others: tuple[tuple[int, object], ...] = field(default=(), compare=False)  # leaves, by place
    controls: tuple[str, ...] = ()  # a leaderboard's parameters that are no competitor's score

    @classmethod
    def of(cls, tree: object) -> "Layout":
        """Name parameters by their keys, in the order that the user wrote them."""
        found, structure = jax.tree.flatten_with_path(tree)
        names: list[str] = []
        leaves = {}
        others = {place: leaf for place, (_, leaf) in enumerate(found) if not _is_numeric(leaf)}
        for number in sorted(range(len(found)), key=lambda i: _position(tree, found[i][0])):
            if number in others:
                continue
            path, leaf = found[number]
            leaves[number] = (len(names), np.shape(leaf))
            stem = "".join(map(_label, path))
            stem = stem[1:] if stem.startswith(".") else f"theta{stem}"
            for cell in np.ndindex(np.shape(leaf)):
                names.append(f"{stem}[{','.join(map(str, cell))}]" if cell else stem)
        if not names or len(set(names)) < len(names):
            raise InputError("init must hold at least one number, and no two under the same name.")
        numeric = tuple(leaves[number] for number in sorted(leaves))
        return cls(tuple(names), structure, numeric, others=tuple(others.items()))

    def unflatten(self, theta: Array) -> object:
        """The pytree that the user's functions get."""
        parts: list[object] = [
            lax.reshape(lax.slice(theta, [start], [start + math.prod(shape)]), shape)
            for start, shape in self.leaves
        ]
        return self._assembled(parts)

    def tree(self, values: np.ndarray) -> object:
        """The same pytree with NumPy's numbers, which keep their digits outside JAX."""
        parts: list[object] = [
            values[start : start + math.prod(shape)].reshape(shape).copy()[()]
            for start, shape in self.leaves
        ]
        return self._assembled(parts)

    def _assembled(self, parts: list[object]) -> object:
        for place, leaf in self.others:
            parts.insert(place, leaf)
        return jax.tree.unflatten(self.structure, parts)

    def numeric_leaves(self, tree: object) -> list[Any]:
        """The numeric leaves of a pytree like `init`, in the order of `leaves`."""
        others = dict(self.others)
        found = enumerate(self.structure.flatten_up_to(tree))
        return [leaf for place, leaf in found if place not in others]

    def joined(self, tree: object) -> Array:
        """The flat vector of a pytree like `init`, which may be traced. It undoes `unflatten`."""
        pairs = sorted(zip(self.leaves, self.numeric_leaves(tree), strict=True), key=lambda p: p[0])
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for _, leaf in pairs])

    def flatten(self, tree: object, what: str) -> np.ndarray:
        """A vector from a pytree like `init`, a mapping by name, or a plain sequence."""
        try:
            if isinstance(tree, Mapping | pd.Series) and set(tree.keys()) == set(self.names):
                return np.array([tree[name] for name in self.names], dtype=float)
            if isinstance(tree, list | tuple | np.ndarray | Array) and all(
                np.ndim(value) == 0 for value in np.atleast_1d(np.asarray(tree, dtype=object))
            ):
                return np.asarray(tree, dtype=float).reshape(len(self.names))
            if len(self.names) == 1 and np.isscalar(tree):
                return np.array([tree], dtype=float)
            flat = np.empty(len(self.names))
            for (start, shape), leaf in zip(self.leaves, self.numeric_leaves(tree), strict=True):
                flat[start : start + math.prod(shape)] = np.broadcast_to(leaf, shape).ravel()
            return flat
        except (TypeError, ValueError):
            names = ", ".join(self.names)
            raise InputError(f"{what} must give a number for each of: {names}.") from None

    @property
    def slopes(self) -> tuple[str, ...]:
        """The names of all parameters but intercepts and the like, unless there is no other."""
        names = (name for name in self.names if name.split(":")[-1].lower() != "intercept")
        return tuple(name for name in names if name not in self.ancillary) or self.names

    @property
    def ranked(self) -> tuple[str, ...]:
        """The names that are ranked by default: a leaderboard's competitors, or else all."""
        if self.reference is None:
            return self.names
        return (*(name for name in self.names if name not in self.controls), self.reference)

    def position(self, name: str, kind: str = "parameter") -> int:
        if name == self.reference:
            raise InputError(f"{name!r} is the reference, whose value is 0. Choose another.")
        if name in dict(self.undefined):
            raise InputError(dict(self.undefined)[name])
        if name not in self.names:
            raise unknown_name(kind, name, self.names)
        return self.names.index(name)

    def positions(self, name: str, kind: str = "parameter") -> list[int]:
        """The positions of one parameter, or of all those of an array or a branch."""
        if name in self.names:
            return [self.names.index(name)]
        within = [i for i, n in enumerate(self.names) if n.startswith((f"{name}[", f"{name}."))]
        return within or [self.position(name, kind)]

    def contrast(self, weights: Mapping[str, float]) -> np.ndarray:
        """The vector of a contrast that is given as weights by name."""
        row = np.zeros(len(self.names))
        for name, weight in weights.items():
            checked = between(weight, f"The weight of {name!r}", -np.inf, np.inf)
            if name != self.reference:
                row[self.position(name)] = checked
        if not row.any():
            raise InputError("A contrast needs a weight that is not zero.")
        return row

    def rows(self, item: object, kind: str = "parameter") -> np.ndarray:
        """The linear combinations that a name, a contrast or a vector of weights stands for."""
        if isinstance(item, str):
            return np.eye(len(self.names))[self.positions(item, kind)]
        if isinstance(item, Mapping):
            return self.contrast(item)[None]
        return self.flatten(item, "A contrast")[None]


@lru_cache(maxsize=128)
def named_layout(
    names: tuple[str, ...],
    *,
    reference: str | None = None,
    ancillary: tuple[str, ...] = (),
    undefined: tuple[tuple[str, str], ...] = (),
    controls: tuple[str, ...] = (),
) -> Layout:
    """The layout of parameters that are one number for each name."""
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two parameters would be named {twice!r}. Rename a column or a level.")
    layout = Layout.of(dict.fromkeys(names, 0.0))
    return replace(
        layout, reference=reference, ancillary=ancillary, undefined=undefined, controls=controls
    )


def _is_numeric(leaf: Any) -> bool:
    """Whether a leaf is numbers, and not a function, a word or a random key, as networks hold."""
    if isinstance(leaf, Array):
        return not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    try:
        np.asarray(leaf, float)
    except (TypeError, ValueError):
        return isinstance(leaf, complex)  # which is refused later, and must not become a constant
    return True


def _label(step: object) -> str:
    if isinstance(step, SequenceKey):
        return f"[{step.idx}]"
    return f".{getattr(step, 'key', getattr(step, 'name', step))}"


def _position(tree: object, path: KeyPath[DictKey]) -> list[int]:
    """Where a leaf stands in the order written; JAX itself sorts a dict's keys."""
    if path and isinstance(tree, Mapping):
        return [list(tree).index(path[0].key), *_position(tree[path[0].key], path[1:])]
    return []


@dataclass(frozen=True)
class OnParameters:
    """An optax optimiser for the flat vector. Its masks and labels follow the pytree of `init`."""

    optimiser: Optimiser
    layout: Layout

    def _tree(self, theta: Array) -> object:
        blank = tuple((place, None) for place, _ in self.layout.others)
        return replace(self.layout, others=blank).unflatten(theta)

    def init(self, theta: Array) -> object:
        try:
            return self.optimiser.init(self._tree(theta))
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"The solver cannot take the parameters of init: {error}") from error

    def update(
        self, gradient: Array, state: object, theta: Array, **extras: Any
    ) -> tuple[Array, object]:
        import optax

        slopes, value_at = self._tree(gradient), extras["value_fn"]
        extras |= {"grad": slopes, "value_fn": lambda tree: value_at(self.layout.joined(tree))}
        update = optax.with_extra_args_support(self.optimiser).update
        change, state = update(slopes, state, self._tree(theta), **extras)
        return self.layout.joined(change), state


@dataclass(frozen=True, eq=False)
class OfParameters:
    """A user's function of the named parameters, as a vector function of the flat ones."""

    function: Callable[..., object]
    layout: Layout

    def __call__(self, theta: Array) -> Array:
        value = self.function(self.layout.unflatten(theta))
        return Layout.of(value).joined(value)

    def for_eager_use(self) -> Callable[[Array], Array]:
        """This function, or its `Traced` form if JAX's traces are stale or it has derivative rules.

        That form compiles each operation anew, so it is used only where needed.
        """
        with jax.enable_x64(True):
            shape = doubles(len(self.layout.names))
            traced = trace(self, shape)
            is_stale = not traced.digest.startswith(digest(program_of(self, shape)))
        return traced if is_stale or DERIVATIVE_RULE in traced.operations else self

    def value_layout(self) -> Layout:
        """The names and shapes of what the function returns."""
        found: list[Layout] = []  # taken inside the trace, as JAX sorts the keys of what leaves it
        try:
            with jax.enable_x64(True):
                jax.eval_shape(
                    lambda t: found.append(Layout.of(self.function(self.layout.unflatten(t)))),
                    doubles(len(self.layout.names)),
                )
        except KeyError as error:
            raise unknown_name("parameter", error.args[0], self.layout.names) from None
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "A function of the parameters must use jax.numpy, not NumPy, math or `if`."
            ) from error
        self._check_indices()
        return found[0]

    def _check_indices(self) -> None:
        points = points_near(np.full(len(self.layout.names), 0.5))
        with jax.enable_x64(True):
            traced = trace(self, doubles(len(self.layout.names)), differentiated=False)
            if traced.indexes and _overruns(traced, points):
                raise InputError(
                    "A function of the parameters indexes past the end of an array. The "
                    f"parameters are {listed(self.layout.names, 12)}."
                )


@compiled("function")
def _overruns(function: Traced, points: Array) -> Array:
    return overruns(function, points)
