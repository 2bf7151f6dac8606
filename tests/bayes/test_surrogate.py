from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import norm

from dask_opt.bayes import Categorical, Estimate, Optimizer, Real
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._baselines import _damping
from dask_opt.bayes._candidates import PoolPosterior
from dask_opt.bayes._joint import BatchOEI, LocalAscent
from dask_opt.bayes._likelihood import Likelihood
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import FREQUENCIES, NumpyPrior
from dask_opt.bayes._scores import confidence_bound, log_ei, log_improvement
from dask_opt.bayes._subsets import select_subset
from dask_opt.bayes._surrogate import Hyperparameters, Surrogate
from dask_opt.bayes._value_transform import ValueTransform

RNG = np.random.default_rng(0)
X = RNG.random((25, 3))
Y = np.sin(6 * X[:, 0]) + X[:, 0] * X[:, 1]
BATCH = RNG.random((4, 3))
THETA = default.hyperprior(3)[0] + 0.3 * RNG.normal(size=default.LENGTHSCALES + 3)
PRIORS = [default.default_prior(THETA)] + [
    NumpyPrior(kind, np.array([0.3, 0.5, 0.9]), 1.7, mean=0.2) for kind in NumpyPrior.KINDS
]


@pytest.fixture(scope="module")
def backend():
    from dask_opt.bayes import _gpflow

    return _gpflow


def posterior_of(prior, noise=1e-4):
    return Posterior.given(prior, X, Y, np.full(len(Y), noise))


def differences(function, at, h=1e-6):
    steps = h * np.eye(at.size).reshape(-1, *at.shape)
    return np.array([(function(at + step) - function(at - step)) / (2 * h) for step in steps])


def assert_equals_gpflow(backend, posterior, model):
    on_mean, on_cov = np.arange(4.0), np.cos(np.add.outer(range(4), range(4)))
    tf, batch = backend.tf, backend.tf.constant(BATCH)
    with tf.GradientTape() as tape:
        tape.watch(batch)
        means, covs = model.predict_f(batch, full_cov=True)
        total = tf.reduce_sum(on_mean * means[:, 0]) + tf.reduce_sum(on_cov * covs[0])
    mean, cov, pullback = posterior.joint(BATCH)
    np.testing.assert_allclose(mean, means[:, 0], atol=1e-6)
    np.testing.assert_allclose(cov, covs[0], atol=1e-6)
    np.testing.assert_allclose(pullback(on_mean, on_cov), tape.gradient(total, batch), atol=1e-5)


def default_in_gpflow(backend, theta, values):
    """The default GP, built from GPflow's kernels and a table of its features."""
    gpflow, tf, width = backend.gpflow, backend.tf, X.shape[1]
    variances, bowl, pairs = default.effect_variances(theta, width)

    class Effects(gpflow.kernels.Kernel):
        def features(self, X):
            u = X[..., None] - 0.5
            own = tf.concat([u, u * u - 1 / 12, tf.cos(X[..., None] * FREQUENCIES)], axis=-1)
            products = pairs**0.5 * u * (X[:, None] - 0.5)
            parts = own * variances**0.5, products, bowl**0.5 * tf.reduce_sum(own[..., 1], axis=1)
            return tf.concat([tf.reshape(part, [len(X), -1]) for part in parts], axis=1)

        def K(self, X, X2=None):
            return self.features(X) @ tf.transpose(self.features(X if X2 is None else X2))

        def K_diag(self, X):
            return tf.reduce_sum(self.features(X) ** 2, axis=1)

    positive = np.exp(theta)
    kernel = gpflow.kernels.Matern52(positive[default.VARIANCE], positive[default.LENGTHSCALES :])
    kernel += Effects() + gpflow.kernels.Constant(default.CONSTANT)
    return gpflow.models.GPR((X, values[:, None]), kernel, noise_variance=positive[default.NOISE])


def test_the_snapshot_of_the_default_model_equals_gpflow(backend):
    model = default_in_gpflow(backend, THETA, Y)
    assert_equals_gpflow(backend, posterior_of(PRIORS[0], np.exp(THETA[default.NOISE])), model)


@pytest.mark.parametrize("name", ["Matern32", "SquaredExponential", "sum"])
def test_the_snapshot_of_a_users_model_equals_gpflow(backend, name):
    gpflow = backend.gpflow
    if name == "sum":
        kernel = gpflow.kernels.RationalQuadratic(active_dims=[0, 2]) + gpflow.kernels.Linear()
        kernel += gpflow.kernels.White(0.01)
        mean = gpflow.functions.Linear(np.array([[1.0], [-2.0], [0.5]]), [0.3])
    else:
        kernel = getattr(gpflow.kernels, name)(1.3, lengthscales=[0.3, 0.4, 0.8])
        mean = gpflow.functions.Constant([0.4])
    custom = backend.CustomModel(kernel, mean, 3)
    prior = custom.prior(np.append(0.0, custom.start), 1.0, 0.0)
    assert isinstance(prior, NumpyPrior) == (name != "sum")
    model = gpflow.models.GPR((X, Y[:, None]), kernel, mean, noise_variance=1e-3)
    assert_equals_gpflow(backend, posterior_of(prior, 1e-3), model)


@pytest.mark.parametrize("warped", [True, False])
def test_the_likelihood_is_gpflows_times_the_slopes_of_the_warp(backend, warped):
    transform = ValueTransform(Y, THETA if warped else None)
    slopes = transform.warp.slope(transform.unit) if warped else np.ones(len(Y))
    expected = -default_in_gpflow(backend, THETA, transform.values).log_marginal_likelihood()
    likelihood = Likelihood(X, transform.unit, transform.middle, warped, 0 * Y)
    value, gradient = likelihood(THETA)
    assert value == pytest.approx(expected - np.log(slopes / transform.deviation).sum())
    np.testing.assert_allclose(gradient, differences(lambda t: likelihood(t)[0], THETA), atol=1e-5)


def test_an_uncertain_estimate_moves_the_model_little_and_is_never_the_best():
    def predicted(std):
        optimizer = Optimizer({"x": Real(0, 1)}, seed=0)
        optimizer.tell([{"x": x} for x in np.linspace(0, 1, 8)], np.linspace(0, 1, 8))
        optimizer.tell({"x": 0.5}, Estimate(-0.5, std))
        assert optimizer.best.value == 0
        return optimizer.predict({"x": 0.5})[0][0]

    assert predicted(1.0) == pytest.approx(0.5, abs=0.1)
    assert predicted(1e-3) < 0.3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("deviation", [0.0, 0.2])
def test_the_fit_finds_the_noise_and_the_idle_column(deviation, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((90, 3))
    y = np.sin(5 * X[:, 0] * X[:, 1]) + deviation * rng.normal(size=90)
    surrogate = Surrogate(3, None, None, None, 1.0)
    model = surrogate.model(X, y, X[:0], surrogate.fit(X, y, Hyperparameters()))
    assert model.noise**0.5 * y.std() == pytest.approx(deviation, abs=0.05)
    assert model.posterior.prior.lengthscales.argmax() == 2


def test_the_prior_on_choices_is_a_shared_level_plus_a_small_spread():
    choices, size = [slice(0, 3), slice(4, 6)], default.LENGTHSCALES + 6
    cov = np.eye(size)
    for columns in choices:
        block = cov[default.LENGTHSCALES :, default.LENGTHSCALES :][columns, columns]
        block[:] = 1 + 0.25**2 * block
    offsets = np.random.default_rng(0).normal(size=size)
    cost, gradient = default.prior_cost(offsets, choices)
    np.testing.assert_allclose(gradient, np.linalg.solve(cov, offsets))
    assert cost == pytest.approx(offsets @ gradient / 2)


@pytest.mark.parametrize("choices", [[], [slice(1, 4)], [slice(0, 2), slice(2, 6)]])
def test_the_priors_gradient_matches_finite_differences(choices):
    offsets = np.random.default_rng(0).normal(size=default.LENGTHSCALES + 6)
    slopes = approx_fprime(offsets, lambda x: default.prior_cost(x, choices)[0])
    np.testing.assert_allclose(default.prior_cost(offsets, choices)[1], slopes, atol=1e-5)


def fitted_lengthscales(function, count, width, seed, deviations=None):
    X = np.random.default_rng(seed).random((count, width))
    surrogate = Surrogate(width, None, None, None, 1.0)
    fitted = surrogate.fit(X, function(X), Hyperparameters(), deviations)
    return np.exp(fitted.theta[default.LENGTHSCALES :])


@pytest.mark.parametrize(("deviations", "alike"), [(None, True), (1e-4 * np.arange(25), False)])
def test_few_trials_leave_lengthscales_alike_unless_some_are_estimates(deviations, alike):
    def rings(X):
        return np.cos(8 * np.linalg.norm(X - 0.4, axis=1))

    fits = [fitted_lengthscales(rings, 25, 5, seed, deviations) for seed in range(9)]
    assert (np.median([each.max() / each.min() for each in fits]) < 2) == alike


@pytest.mark.parametrize("seed", range(3))
def test_idle_parameters_get_long_lengthscales_although_they_are_most(seed):
    found = fitted_lengthscales(lambda X: np.sin(7 * X[:, 0] * X[:, 1]), 80, 20, seed)
    assert found[2:].min() > 5 * found[:2].max()


def test_choices_get_like_lengthscales_and_an_idle_parameter_gets_long_ones():
    rng = np.random.default_rng(0)
    space = {"x": Real(0, 1), "used": Categorical([1, 2, 3, 4]), "idle": Categorical(list("abcd"))}
    points = [
        {"x": rng.random(), "used": int(rng.integers(1, 5)), "idle": "abcd"[rng.integers(4)]}
        for _ in range(60)
    ]
    optimizer = Optimizer(space, seed=0)
    optimizer.tell(points, [np.sin(3 * p["used"] * p["x"]) for p in points])
    optimizer.ask(10)
    used, idle = optimizer._models.state["theta"][-8:-4], optimizer._models.state["theta"][-4:]
    assert np.ptp(used) < 1 and np.ptp(idle) < 1
    assert min(idle) > max(used) + 1


@pytest.mark.parametrize("prior", PRIORS)
def test_the_gradient_and_hessian_of_oei_match_finite_differences(prior):
    oei = BatchOEI(posterior_of(prior), tol=1e-12)
    gradient, hessian = oei(BATCH)[1].ravel(), oei.hessian()
    np.testing.assert_allclose(gradient, differences(lambda X: oei(X)[0], BATCH), atol=1e-5)
    expected = differences(lambda X: oei(X)[1].ravel(), BATCH, h=1e-5)
    np.testing.assert_allclose(hessian, expected, atol=1e-4 * np.abs(expected).max())


def test_newton_and_lbfgs_reach_the_same_peak_with_few_decompositions():
    posterior = posterior_of(PRIORS[3])
    climb, plain = (
        LocalAscent(posterior, np.ones(3, dtype=bool)),
        BatchOEI(posterior, first_order=False),
    )
    value, peak = climb.newton(oei := BatchOEI(posterior), BATCH)
    assert value > BatchOEI(posterior)(BATCH)[0] + 0.5
    assert climb.quasi_newton(BatchOEI(posterior), 0.97 * peak)[0] == pytest.approx(value, abs=5e-3)
    climb.newton(plain, BATCH)
    assert oei.decompositions / oei.solves < min(4, plain.decompositions / plain.solves)


@pytest.mark.parametrize("score", [log_ei, confidence_bound(2.0)])
@pytest.mark.parametrize("surprises", [0.0, np.linspace(-2, 2, 5)])
def test_one_point_scores_have_the_right_gradient(score, surprises):
    posterior = posterior_of(PRIORS[0]).fantasize(np.array([0.8, 0.1, 0.4]), surprises)
    if score is not log_ei:
        posterior = posterior_of(PRIORS[0])
    means, variances, pullback = posterior.marginals(BATCH)
    gradient = pullback(*score(means, variances, posterior.best)[1:])
    expected = differences(
        lambda X: score(*posterior.whiten(X)[:2], posterior.best)[0].sum(), BATCH
    )
    np.testing.assert_allclose(gradient.ravel(), expected, rtol=1e-4, atol=1e-5)


def test_local_damping_has_the_right_gradient():
    radii = np.linspace(0.1, 0.5, len(X))
    expected = differences(lambda batch: _damping(X, radii, batch)[0].sum(), BATCH)
    np.testing.assert_allclose(_damping(X, radii, BATCH)[1].ravel(), expected, rtol=1e-5)


def test_log_improvement_is_right_where_it_can_be_computed_and_finite_beyond():
    z = np.linspace(-20, 20, 81)
    expected = np.log(norm.pdf(z) + z * norm.cdf(z))
    np.testing.assert_allclose(log_improvement(z)[0], expected, rtol=1e-9, atol=1e-12)
    far = -np.logspace(2, 9, 30)
    np.testing.assert_allclose(log_improvement(far)[1], -far, rtol=1e-3)


def test_imagining_a_value_equals_observing_it():
    posterior, x = posterior_of(PRIORS[0]), np.array([0.3, 0.9, 0.1])
    means, variance, _ = posterior.whiten(x[None])
    value, noise = means[0, 0] - 1.5 * variance[0] ** 0.5, np.append(np.full(len(Y), 1e-4), 0)
    observed = Posterior.given(PRIORS[0], np.vstack((X, x)), np.append(Y, value), noise)
    imagined = posterior.fantasize(x, -1.5)
    for got, expected in zip(imagined.joint(BATCH)[:2], observed.joint(BATCH)[:2], strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-7)


@pytest.mark.parametrize("rounding", [1e-9, 1e-6])
def test_rounding_does_not_grow_through_fantasies_where_the_model_is_sure(rounding):
    exact = Posterior.given(PRIORS[0], X, Y, np.full(len(X), default.NOISE_FLOOR))
    rounded = replace(exact, inverse_factor=exact.inverse_factor * (1 + rounding))
    rows = X[0] + 1e-5 * np.random.default_rng(0).normal(size=(100, 3))
    at_rows = PoolPosterior(rounded, rows, 40)
    outcomes = [at_rows.fantasize(x, 0.6) for x in rows[:40]]
    np.testing.assert_allclose(outcomes, Y[0], atol=0.01)
    np.testing.assert_allclose(at_rows.means, Y[0], atol=0.01)
    np.testing.assert_allclose(at_rows.posterior.moments(rows)[0], at_rows.means, atol=1e-6)


def test_repeated_points_without_noise_still_give_a_posterior():
    prior = NumpyPrior("SquaredExponential", np.full(3, 50.0), 1e4)
    posterior = Posterior.given(prior, np.vstack((X, X)), np.append(Y, -Y), np.full(50, -1e-6))
    assert np.isfinite(posterior.joint(BATCH)[1]).all()


def test_a_subset_keeps_the_best_points_and_the_remote_ones_but_no_near_copies():
    rng = np.random.default_rng(2)
    X = np.vstack((0.3 * rng.random((500, 4)), np.ones((1, 4)), 1e-6 * rng.random((100, 4))))
    y = X.sum(axis=1)
    rows = select_subset(X, y, 40)
    assert len(set(rows)) == 40
    assert {*np.argsort(y[:500])[:19], 500} <= set(rows)
    assert rows[rows > 500].tolist() == [y.argmin()]
