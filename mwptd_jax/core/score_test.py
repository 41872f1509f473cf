"""The test behind every calibrated interval and p-value, written for NumPy and JAX alike."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.arithmetic import stored
from .linalg import ratio
from .rows import Values
from .small_sample import MOST_LEVERAGE
from .terms import Terms

# --------------------------------------------------------------------------------------------------
# The score test of whether some independent terms have a sum of zero on average.
#
# Under that hypothesis the likeliest rate of a term e is 1 / (1 + λe) times the rate at which it
# was seen, where λ solves Σ e / (1 + λe) = 0 (Owen 2001). Pearson's statistic between the two rates
# is Σ x² / (1 + x) with x = λe, and that equals λΣe.
#
# Terms lie along the last axis. Like `Terms`, this works on NumPy and on JAX arrays.

State = TypeVar("State")
MOST_STEPS = 80
LAST_STEP = 1e-4  # of Newton's method, which leaves about its square
LARGEST_LOG = 20.0  # of Pearson's statistic; beyond it, a distance changes by rounding alone


class Tilting(NamedTuple):
    """The terms of a score test. At the distance δ, each is `observed` + δ `curvature`.

    Their sum is then δ.
    """

    observed: Values
    curvature: Values
    counts: Values  # of each term
    rest: Values  # the variance of a further, normal term

    def statistic(self, distance: Values) -> Values:
        """The chi-squared statistic at a positive distance."""
        terms = self.observed + distance[..., None] * self.curvature
        here = self._replace(observed=terms)
        pearson = 0 * distance
        start = distance / here._variance()
        return here._statistic(here._multiplier(pearson, distance, start)[0], pearson)

    def pearson(self, total: Values, most: Values) -> Values:
        """Pearson's statistic for the terms as they are, with this sum, if λ is at most `most`."""
        start = total.__array_namespace__().minimum(total / self._variance(), most)
        return total * self._multiplier(0 * total, total, start, most)[0]

    def distance(self, statistic: Values) -> Values:
        """The distance at which the chi-squared statistic has this positive value."""
        return (_distance if isinstance(statistic, Array) else Tilting._search)(self, statistic)

    def _search(self, statistic: Values) -> Values:
        """Solve for `distance`.

        With Pearson's statistic t = λδ held fixed, x = λ observed + t curvature leaves one unknown.
        """
        xp = statistic.__array_namespace__()

        def improve(search: _Search) -> _Search:
            pearson = xp.exp(search.log)
            tilt, is_far = self._multiplier(pearson, 0 * pearson, pearson / search.distance)
            found = _either(is_far.any(), lambda: self._statistic(tilt, pearson), pearson)
            gap = statistic - xp.where(is_far, found, pearson)
            moved = search.log - search.last_log
            secant = (search.last_gap - gap) / xp.where(moved == 0, 1.0, moved)
            step = xp.minimum(gap / xp.where(secant > 0, secant, statistic - gap), 3.0)
            log = xp.clip(search.log + step, xp.log(statistic), LARGEST_LOG)
            going = search.going & (xp.abs(log - search.log) > LAST_STEP**2)
            distance = xp.where(search.going, pearson / tilt, search.distance)
            return _Search(xp.where(going, log, search.log), search.log, gap, distance, going)

        log, normal = xp.log(statistic), xp.sqrt(statistic * self._variance())
        return _repeat(improve, _Search(log, log, 0 * log, normal, normal > 0)).distance

    def _total(self, values: Values) -> Values:
        xp = values.__array_namespace__()
        return xp.sum(values * xp.broadcast_to(self.counts, values.shape), axis=-1)

    def _variance(self) -> Values:
        xp = self.observed.__array_namespace__()
        return xp.maximum(self._total(self.observed**2) + self.rest, 1e-200)

    def _excesses(self, tilt: Values, pearson: Values) -> Values:
        """x: by what share each term was seen more often than the hypothesis has it."""
        return tilt[..., None] * self.observed + pearson[..., None] * self.curvature

    def _statistic(self, tilt: Values, pearson: Values) -> Values:
        """Pearson's, but a term that was seen over twice as often counts by the logarithm.

        Otherwise one event would refute a rate that gives it in a sixth of all samples.
        """
        xp, x = tilt.__array_namespace__(), self._excesses(tilt, pearson)
        near, far = xp.clip(x, -1 + 1e-15, 1), xp.maximum(x, 1)
        return self._total(near**2 / (1 + near) + 1.5 * xp.log((1 + far) / 2)) + tilt**2 * self.rest

    def _multiplier(
        self, pearson: Values, distance: Values, start: Values, most: Values = np.inf
    ) -> tuple[Values, Values]:
        """The λ at which Pearson's statistic is `pearson` + λ `distance`, and whether an x > 1."""
        xp = start.__array_namespace__()

        def improve(root: _Root) -> _Root:
            tilt = root.tilt
            x = self._excesses(tilt, pearson)
            shrunk = stored(x / xp.maximum(1 + x, 1e-30))  # huge where no such rate exists
            found = self._total(x * shrunk) + tilt**2 * self.rest
            slope = self._total(self.observed * shrunk * (2 - shrunk)) + 2 * tilt * self.rest
            is_far = self._total(xp.maximum(shrunk - 0.5, 0)) > 0
            # The roots of both sides are nearly linear in λ.
            found, wanted = xp.sqrt(found + 1e-300), xp.sqrt(pearson + tilt * distance)
            slope = (slope / found - distance / wanted) / 2
            newton = tilt + (wanted - found) / xp.where(slope > 0, slope, np.inf)
            low = xp.where(found < wanted, tilt, root.low)
            high = xp.where(found < wanted, root.high, tilt)
            is_sound = (slope > 0) & (found < 2 * wanted) & (low <= newton) & (newton <= high)
            moved = xp.where(is_sound, newton, xp.minimum((low + high) / 2, 2 * tilt))
            moved = xp.minimum(moved, most)
            least = xp.where(is_sound, LAST_STEP / (1 + wanted**2), 1e-14) * tilt
            going = root.going & (xp.abs(moved - tilt) > least)
            tilt, is_far = xp.where(root.going, moved, tilt), xp.where(root.going, is_far, root.far)
            return _Root(tilt, low, high, is_far, going)

        root = _repeat(improve, _Root(start, 0 * start, start + np.inf, start < 0, start > 0))
        return root.tilt, root.far


_distance = jax.custom_jvp(Tilting._search)


@_distance.defjvp
def _implicit_derivative(
    primals: tuple[Tilting, Array], tangents: tuple[Tilting, Array]
) -> tuple[Array, Array]:
    """The derivative of a distance, from the two equations that it and its λ satisfy."""
    found = _distance(*primals)
    test, distance = lax.stop_gradient((primals[0], jnp.where(found > 0, found, 1.0)))
    here = test._replace(observed=test.observed + distance[..., None] * test.curvature)
    tilt = here._multiplier(0 * distance, distance, distance / here._variance())[0]

    def equations(tilt: Array, distance: Array, test: Tilting, statistic: Array) -> Array:
        pearson = tilt * distance
        x = test._excesses(tilt, pearson)
        balance = test._total(x**2 / jnp.maximum(1 + x, 1e-30)) + tilt**2 * test.rest - pearson
        return jnp.stack([balance, test._statistic(tilt, pearson) - statistic])

    one = jnp.ones_like(distance)
    a, c = jax.jvp(lambda tilt: equations(tilt, distance, *primals), (tilt,), (one,))[1]
    b, d = jax.jvp(lambda distance: equations(tilt, distance, *primals), (distance,), (one,))[1]
    first, second = jax.jvp(partial(equations, tilt, distance), primals, tangents)[1]
    factors = jnp.where(found[None] > 0, jnp.stack([c, -a]) / (a * d - b * c)[None], 0.0)
    return found, factors[0] * first + factors[1] * second


class _Root(NamedTuple):
    tilt: Values
    low: Values
    high: Values
    far: Values
    going: Values


class _Search(NamedTuple):
    log: Values  # of Pearson's statistic
    last_log: Values
    last_gap: Values
    distance: Values
    going: Values


def _repeat(improve: Callable[[State], State], state: State) -> State:
    """Apply `improve` while any entry of the state's last field is true, up to `MOST_STEPS`."""

    def unfinished(counted: tuple[Values, Values]) -> Values:
        return counted[1][-1].any() & (counted[0] < MOST_STEPS)

    counted: tuple[Values, Values] = 0, state
    if not isinstance(counted[1][-1], np.ndarray):
        return lax.while_loop(unfinished, lambda c: (c[0] + 1, improve(c[1])), counted)[1]
    with np.errstate(all="ignore"):
        while unfinished(counted):
            counted = counted[0] + 1, improve(counted[1])
    return counted[1]


def _either(condition: Values, compute: Callable[[], Values], otherwise: Values) -> Values:
    """`compute()` if the condition holds, else `otherwise`, in NumPy or in JAX."""
    if isinstance(otherwise, np.ndarray):
        return compute() if condition else otherwise
    return lax.cond(condition, compute, lambda: otherwise)


# --------------------------------------------------------------------------------------------------
# The one test behind calibrated intervals and p-values. docs/intervals.md derives it.
#
# A hypothesis puts a quantity at some distance from its estimate. It stands if the terms that the
# labels met allow it, or terms that no label met could explain it, or Student's t allows it. Arrays
# lead with the side, (below, above), and work in NumPy and in JAX.

# A curvature that falls exponentially can only undo so much, so its path ends in a tangent here.
LAST_BEND = -0.5
SIDES = np.array([[1.0], [-1.0]])


class ScoreTest(NamedTuple):
    """The test of hypotheses on d quantities, which gives their intervals and p-values."""

    met: Tilting
    unmet: Values  # (2, d) the size of a term that other gold values would give
    unmet_curvature: Values  # (2, d) its share of the curvature
    half_row: Values  # (d,) half of the step by which a finite population's count can move
    design_effect: Values  # (d,)
    student_error: Values  # (d,)
    freedom: Values  # (d,)
    bend: Values  # (2, d) the relative rate at which the curvature grows, toward each side

    @classmethod
    def of(cls, terms: Terms) -> "ScoreTest":
        """The calibrated test of these terms."""
        xp, errors, counts = terms.paths.__array_namespace__(), terms.errors, terms.counts
        leverage = xp.clip(terms.leverage, 0, MOST_LEVERAGE)[None]
        rest, effect = xp.maximum(errors.rest.diagonal(), 0), terms.design_effect()
        observed = errors.observed
        if errors.tuned is not None:  # Ω is a regression slope, so a unit has leverage on it too
            on_tuning = ratio(errors.tuned**2, (errors.tuned**2 @ counts)[:, None])
            observed = stored(observed / xp.sqrt(1 - xp.minimum(on_tuning, MOST_LEVERAGE)))
        # A fit hides part of a label's error. The hypothesis restores this quantity's own part.
        restored = observed * xp.sqrt(xp.maximum((1 - terms.curvature) / (1 - leverage), 1))
        # A finite population shrinks every variance by 1 - 1 / W, as more and smaller terms would.
        undrawn = terms.undrawn[None]
        met = Tilting(
            stored(SIDES[..., None] * (restored * undrawn)[None]),
            stored(terms.curvature * undrawn**2)[None],
            ratio(counts, terms.undrawn**2),
            rest[None],
        )
        error = xp.sqrt(effect * (observed**2 / (1 - leverage) @ counts + rest))
        error = xp.where(terms.yes_or_no & xp.isinf(terms.design_freedom), 0.0, error)
        freedom = xp.minimum(terms.carriers() - 1, terms.design_freedom)
        unmet, unmet_curvature = unmet_terms(terms)
        unlabelled = terms.variance_shares() @ (counts * terms.undrawn**2)
        one_row = unmet.max(axis=0) * ratio(xp.maximum(1 - unlabelled, 0), xp.sqrt(unlabelled))
        return cls(
            met,
            unmet,
            unmet_curvature,
            xp.where(terms.yes_or_no, one_row / 2, 0.0),
            effect,
            error,
            xp.maximum(freedom, 1),
            -SIDES * terms.curvature_slope[None],
        )

    @classmethod
    def normal(cls, covariance: Values, freedom: Values) -> "ScoreTest":
        """Student's test alone."""
        xp, variance = covariance.__array_namespace__(), covariance.diagonal()
        none, zero = xp.zeros((2, len(variance), 0)), xp.zeros((2, len(variance)))
        met = Tilting(none, none[:1], xp.zeros(0), variance[None])
        error = xp.sqrt(variance)
        return cls(met, zero, zero, zero[0], 1 + zero[0], error, xp.maximum(freedom, 1), zero)

    def toward(self, is_above: np.ndarray) -> "ScoreTest":
        """The test on one side of each quantity: above it where `is_above`, and else below."""

        def side(pair: Values) -> Values:
            return pair[is_above.astype(int), np.arange(len(is_above))][None]

        return self._replace(
            met=self.met._replace(observed=side(self.met.observed)),
            unmet=side(self.unmet),
            unmet_curvature=side(self.unmet_curvature),
            bend=side(self.bend),
        )

    def reach(self, normal: Values, student: Values) -> Values:
        """How far the truth may lie on each side, at these critical values."""
        xp = self.unmet.__array_namespace__()
        statistic = xp.broadcast_to(normal**2 * self.design_effect, self.unmet.shape)
        # Strata help only with the errors that were seen to differ between them.
        unhelped = xp.maximum(statistic, normal**2)
        unmet = unhelped * self.unmet / (1 + unhelped * self.unmet_curvature)
        linear = xp.maximum(self.met.distance(statistic), unmet) + self.half_row[None]
        rate = self.bend * linear
        tangent = xp.minimum(rate - LAST_BEND, 0) / (1 + LAST_BEND)
        bent = xp.log1p(xp.maximum(rate, LAST_BEND)) + tangent
        distance = linear * ratio(xp.abs(bent), xp.abs(rate), 1.0)
        return xp.maximum(distance, (student * self.student_error)[None])

    def deviates(self, distance: Values) -> tuple[Values, Values]:
        """The normal and Student critical values at which each part of `reach` is `distance`."""
        xp, bent = self.unmet.__array_namespace__(), self.bend * distance
        last = np.log1p(LAST_BEND)
        rate = xp.expm1(xp.clip(bent, last, 100)) + xp.minimum(bent - last, 0) * (1 + LAST_BEND)
        linear = distance * ratio(xp.abs(rate), xp.abs(bent), 1.0)
        linear, effect = xp.maximum(linear - self.half_row[None], 0), self.design_effect[None]
        unmet = ratio(linear, self.unmet - linear * self.unmet_curvature, np.inf)
        statistic = xp.minimum(self.met.statistic(linear) / effect, unmet / xp.maximum(effect, 1))
        return xp.sqrt(statistic), ratio(distance, self.student_error[None], np.inf)


def unmet_terms(terms: Terms) -> tuple[Values, Values]:
    """The typical size and curvature of the terms that oppose each side, over all gold values.

    Typical is the mean with weights e². The very largest would make every design as weak as its
    least likely row.
    """
    xp, undrawn = terms.paths.__array_namespace__(), terms.on_trials(terms.undrawn)[None, None]
    possible = terms.on_trials(terms.errors.observed)[None] + terms.changes * undrawn
    curvature = terms.on_trials(terms.curvature)[None]
    if terms.curvature_changes is not None:
        curvature = xp.maximum(curvature + terms.curvature_changes, 0)
    counts = terms.on_trials(terms.counts)[None, None]

    def sums(sizes: Values) -> list[Values]:
        squares = counts * sizes**2
        return [xp.sum(squares * each, axis=-1) for each in (1, sizes, curvature * undrawn)]

    totals = stored([sums(xp.maximum(sign * possible, 0)) for sign in (-1, 1)])
    squares, cubes, curvatures = xp.moveaxis(xp.asarray(totals).sum(axis=2), 1, 0)
    return ratio(cubes, squares), ratio(curvatures, squares)


# --------------------------------------------------------------------------------------------------
# The score test for a loss with kinks, whose terms are computed anew at each hypothesis.
#
# That needs no density: for a quantile, it gives the interval between two order statistics.

STEPS = 2 * np.sinh(0.06 * np.arange(97))  # in standard errors: 0, 0.12, 0.24, ..., 317
AT_ONCE = 6  # steps
FARTHEST = 10.0  # a deviate, after which no further step is taken
# A deviate that rises by more within one step has jumped, as at a tied value. The truth may be that
# very value, so the interval then takes in the whole step.
LARGEST_RISE = 0.25


def step_covariance(terms: Terms) -> Values:
    """The covariance that scales the steps. It stays positive if the proxy was never wrong."""
    return terms.covariance() + terms.without_control().covariance() / 100


def kinked_deviates(
    terms: Terms,
    terms_at: Callable[[Array, Array], tuple[Array, Array]],
    unit: Array,
    farthest: Array,
) -> Array:
    """A kinked loss's table of the greatest normal deviate up to each step, as (2, d, steps).

    `terms_at(k, shift)` gives quantity k's terms, and their sum, at the estimate plus `shift`.
    """
    rest, effect = jnp.maximum(jnp.diag(terms.errors.rest), 0), terms.design_effect()
    unmet, paths = unmet_terms(terms)[0], ratio(terms.paths, jnp.diag(terms.paths)[:, None])

    def along(case: Array) -> Array:
        side, k = jnp.divmod(case, len(unit))
        sign = jnp.asarray(SIDES)[side, 0]

        def deviate(steps: Array) -> Array:
            observed, total = terms_at(k, -sign * steps * unit[k] * paths[k])
            # A row that crossed the kink one way shows that another could cross it the other way.
            squares = terms.counts * observed**2
            opposing = jnp.maximum(unmet[side, k], ratio(squares @ abs(observed), squares.sum()))
            test = Tilting(sign * observed, 0 * observed, terms.counts, rest[k])
            most = ratio(jnp.minimum(effect[k], 1), opposing, jnp.inf)
            return jnp.sqrt(test.pearson(jnp.maximum(sign * total, 0), most) / effect[k])

        def further(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, table = carry
            found = jax.vmap(deviate)(lax.dynamic_slice(STEPS, [first], [AT_ONCE]))
            found = jnp.minimum(jnp.nan_to_num(found), 1e3)
            return first + AT_ONCE, lax.dynamic_update_slice(table, found, [first])

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < len(STEPS)) & (carry[1].max() < farthest[k])

        start = jnp.int64(1), jnp.zeros(len(STEPS))
        return lax.cummax(lax.while_loop(unfinished, further, start)[1])

    return lax.map(along, jnp.arange(2 * len(unit))).reshape(2, len(unit), -1)


def _corners(table: Values) -> tuple[Values, np.ndarray]:
    """The deviates at the start and the end of each step, and the distances there."""
    xp = table.__array_namespace__()
    ends = xp.minimum(table[1:], table[:-1] + LARGEST_RISE)
    return xp.stack([table[:-1], ends], axis=1).ravel(), np.repeat(STEPS, 2)[1:-1]


def steps_to(table: Values, deviate: Values) -> Values:
    """How many standard errors away one side's test reaches `deviate`; infinite if never."""
    xp = table.__array_namespace__()
    steps = xp.where(deviate > 0, xp.interp(deviate, *_corners(table)), 0.0)
    return xp.where(deviate > table[-1], np.inf, steps)


def deviate_at(table: np.ndarray, steps: float) -> float:
    """The deviate that one side's test reaches so many standard errors away."""
    return float(np.interp(steps, *_corners(table)[::-1]))


# --------------------------------------------------------------------------------------------------
# The ends of calibrated intervals inside a compiled program, which has no Student's quantile.

INVERSE_FREEDOM = np.linspace(0, 1, 1025)  # so close that interpolating keeps six digits


class Level(NamedTuple):
    """A confidence level, as its critical values for each of `INVERSE_FREEDOM`."""

    table: Values

    @property
    def normal(self) -> Values:
        return self.table[..., 0]

    def student(self, freedom: Array) -> Array:
        """Student's critical value for these degrees of freedom, interpolated in the table."""
        place = (len(INVERSE_FREEDOM) - 1) / jnp.maximum(freedom, 1)
        before = jnp.minimum(place.astype(jnp.int32), len(INVERSE_FREEDOM) - 2)
        low, high = jnp.asarray(self.table)[jnp.stack([before, before + 1])]
        return low * (high / low) ** (place - before)

    def reach(self, test: ScoreTest) -> Array:
        return test.reach(self.normal, self.student(test.freedom))

    def ends(self, terms: Terms, estimate: Array) -> Array:
        """The lower and upper ends of the calibrated intervals, within each quantity's range."""
        if (table := terms.errors.profile) is None:
            below, above = self.reach(ScoreTest.of(terms))
        else:
            each = jax.vmap(jax.vmap(steps_to), (0, None))
            steps = each(table, self.student(terms.design_freedom))
            below, above = steps * jnp.sqrt(jnp.diag(step_covariance(terms)))[None]
        low, high = terms.limits
        centre = jnp.clip(estimate, low, high)
        return jnp.stack([jnp.maximum(centre - below, low), jnp.minimum(centre + above, high)])
