"""One sparse component of a small covariance matrix: problem (6.29), the search on γ, polishing."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from dask_opt import FloatArray, IntArray, Status
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._norm_qp import solve_norm_qp

#: Weights below this are rounding error.
_ZERO = 1e-10
#: A variable enters if its gain passes the threshold by this share of the largest gain.
_MARGIN = 1e-9
_MAX_ROUNDS = 100


@dataclass(frozen=True)
class Sparsity:
    """What is asked of a component: a number of nonzeros or a bound γ on ‖x‖₁, and signs."""

    nonzeros: int | None
    gamma: float | None
    nonnegative: bool

    def gain(self, product: FloatArray) -> FloatArray:
        """How fast each variable would add variance, given Σx."""
        return np.maximum(product, 0.0) if self.nonnegative else np.abs(product)


@dataclass(frozen=True)
class Component:
    """A sparse unit vector, and the gain that a variable needs to enter its support."""

    x: FloatArray
    gamma: float
    #: A variable whose gain is above this would change the answer.
    threshold: float
    status: Status = Status.OPTIMAL

    def entering(self, gain: FloatArray) -> IntArray:
        """The variables outside the support that pass the threshold, strongest first."""
        found = np.flatnonzero((self.x == 0) & (gain > self.threshold + _MARGIN * gain.max()))
        return found[np.argsort(-gain[found], kind="stable")]


def largest_indices(values: FloatArray, count: int) -> IntArray:
    """The places of the `count` largest values, largest first."""
    if count < values.size // 8:
        places = np.sort(np.argpartition(-values, count)[:count])
        return places[np.argsort(-values[places], kind="stable")]
    return np.argsort(-values, kind="stable")[:count]


def solve_relaxation(S: FloatArray, x: FloatArray, sparsity: Sparsity) -> Component:
    """A KKT point of (6.28) near x, at the given γ or at one that gives the nonzeros asked for."""
    x = _gradient_steps(S, x, sparsity)
    if sparsity.nonzeros is None:
        assert sparsity.gamma is not None
        return _solve_at(S, x, sparsity.gamma, sparsity)
    # The steps end near a KKT point with the right support, so its ‖x‖₁ is a good first γ.
    gamma, low, high = max(1.0, float(np.abs(x).sum())), 1.0, np.sqrt(len(S)) + 1
    enough, stride = None, 0.25
    for _ in range(30):
        found = _solve_at(S, x, gamma, sparsity)
        x, count = found.x, np.count_nonzero(found.x)
        if count == sparsity.nonzeros or (count < sparsity.nonzeros and found.threshold == 0):
            return found
        if count > sparsity.nonzeros:
            high, enough = gamma, found
        else:
            low = gamma
        # γ grows about as the root of the count. Small moves keep the warm start useful.
        gamma *= (sparsity.nonzeros / count) ** stride
        stride = min(2 * stride, 64.0)
        if not low < gamma < high:
            gamma = (low + high) / 2
        x = _gradient_steps(S, x, replace(sparsity, nonzeros=None, gamma=gamma))
    if enough is None:
        return found
    # No γ gave the count, since tied variables enter together. Cut a larger support down to it.
    x = _keep_largest(enough.x, np.abs(enough.x), sparsity.nonzeros)
    return replace(enough, x=x, threshold=float(np.abs(S @ x)[x != 0].min()))


def _gradient_steps(S: FloatArray, x: FloatArray, sparsity: Sparsity) -> FloatArray:
    """Steps (6.30), which settle most of the support at little cost."""
    for _ in range(3 * _MAX_ROUNDS):
        product = S @ x
        gain = sparsity.gain(product)
        if not gain.any():
            break
        weights = np.maximum(gain - _soft_threshold(gain, sparsity), 0.0)
        if not weights.any():
            weights = _keep_largest(gain, gain, sparsity.nonzeros or 1)
        x, before = np.sign(product) * weights / norm(weights), x
        if norm(x - before) < 1e-7:
            break
    return x


def _soft_threshold(gain: FloatArray, sparsity: Sparsity) -> float:
    """The cut that leaves the nonzeros asked for, or a vector with ‖x‖₁ ≤ γ‖x‖₂."""
    ranked = np.append(np.sort(gain)[::-1], 0.0)
    if sparsity.nonzeros is not None:
        k = sparsity.nonzeros
        return float(ranked[k] + 0.1 * (ranked[k - 1] - ranked[k])) if k < gain.size else 0.0
    counts, cuts = np.arange(1, ranked.size), ranked[1:]
    sums, squares = np.cumsum(ranked[:-1]), np.cumsum(ranked[:-1] ** 2)
    l1, l2_squared = sums - counts * cuts, squares - 2 * cuts * sums + counts * cuts**2
    return float(
        cuts[l1**2 <= np.square(sparsity.gamma or 1.0) * l2_squared].min(initial=ranked[0])
    )


def _solve_at(S: FloatArray, x: FloatArray, gamma: float, sparsity: Sparsity) -> Component:
    """Problem (6.29) by the active-set method, on the support and the variables about to enter.

    Of w₁ and w₂ only one is nonzero in each place (Lemma 6.A.2), so a sign stands for the pair.
    """
    free = np.flatnonzero(x)
    for _ in range(_MAX_ROUNDS):
        signs = np.sign(np.where(x != 0, x, S @ x))[free]
        if gamma <= 1:
            # The ball only touches the ℓ₁ ball, at the axes.
            best = int(S.diagonal().argmax())
            return Component(np.eye(1, len(S), best)[0], 1.0, float(S[best, best]))
        P = -S[np.ix_(free, free)] * np.outer(signs, signs)
        start = np.abs(x[free]) * min(1.0, gamma / np.abs(x).sum())
        result = solve_norm_qp(
            P, np.zeros(free.size), np.ones(free.size), [gamma], lb=0.0, start=start
        )
        x = np.zeros(len(S))
        x[free] = np.where(result.x > _ZERO, signs * result.x, 0.0)
        found = Component(x / norm(x), gamma, float(result.multipliers[0]), result.status)
        entering = found.entering(sparsity.gain(S @ found.x))
        if not entering.size:
            return found
        free = np.concatenate([np.flatnonzero(x), entering[: 10 + free.size]])
    return replace(found, status=Status.ITERATION_LIMIT)


def polish(S: FloatArray, found: Component, start: FloatArray, sparsity: Sparsity) -> Component:
    """Undo the shrinkage of the ℓ₁ bound: the best weights on the support, then exchanges.

    The bound favours a few variables of large variance, so the start's support is polished too,
    and the better of the two is kept.
    """
    if sparsity.nonzeros is None:
        return replace(found, x=_best_weights(S, found.x, sparsity), threshold=np.inf)
    rivals = [_exchange(S, x, sparsity.nonzeros, sparsity) for x in (found.x, start)]
    x = max(rivals, key=lambda x: float(x @ S @ x))
    full = np.count_nonzero(x) == sparsity.nonzeros
    return replace(found, x=x, threshold=float(np.abs(S @ x)[x != 0].min()) if full else 0.0)


def _exchange(S: FloatArray, x: FloatArray, count: int, sparsity: Sparsity) -> FloatArray:
    """Swap in the variables of largest gain for as long as that adds variance."""
    x = _best_weights(S, x, sparsity)
    for _ in range(_MAX_ROUNDS):
        product = S @ x
        gain = sparsity.gain(product)
        other = _keep_largest(np.sign(product) * gain, gain, count)
        if np.array_equal(other != 0, x != 0) or not other.any():
            break
        other = _best_weights(S, other, sparsity)
        if other @ S @ other <= (x @ product) * (1 + 1e-12):
            break
        x = other
    return x


def _best_weights(S: FloatArray, x: FloatArray, sparsity: Sparsity) -> FloatArray:
    support = np.flatnonzero(x)
    block, last = S[np.ix_(support, support)], support.size - 1
    weights = eigh(block, subset_by_index=[last, last])[1][:, 0]
    weights *= 1.0 if weights @ x[support] >= 0 else -1.0
    if sparsity.nonnegative and weights.min() < 0:
        weights = solve_norm_qp(-block, np.zeros(support.size), lb=0.0, start=x[support]).x
    best = np.zeros_like(x)
    best[support] = np.where(np.abs(weights) > _ZERO, weights, 0.0)
    return best / norm(best)


def _keep_largest(x: FloatArray, sizes: FloatArray, count: int) -> FloatArray:
    kept, places = np.zeros_like(x), largest_indices(sizes, count)
    kept[places] = x[places]
    return kept / (norm(kept) or 1.0)
