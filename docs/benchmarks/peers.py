"""The same studies in SALib, OpenTURNS and SciPy. Each imports its package when called."""

import numpy as np
from common import salib_problem
from scipy import linalg, optimize, spatial


def _in_unit_cube(problem):
    """SALib's problem, and the function of its samples. The marginals may be any."""
    marginals, names = list(problem.inputs.marginals.values()), list(problem.inputs.names)

    def func(u):
        return problem.func(
            np.column_stack([m.ppf(own) for m, own in zip(marginals, u.T, strict=True)])
        )

    return {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names)}, func


def _for_salib(problem):
    if all(marginal.dist.name == "uniform" for marginal in problem.inputs.marginals.values()):
        return salib_problem(problem.inputs), problem.func
    return _in_unit_cube(problem)


def salib(problem, n, seed=0, second_order=False, resamples=100):
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    (spec, func), options = _for_salib(problem), {"calc_second_order": second_order, "seed": seed}
    found = analyze(spec, func(sample(spec, n, **options)), num_resamples=resamples, **options)
    return np.concatenate([found["S1"], found["ST"]])


def salib_shapley(problem, runs, seed):
    from SALib.analyze.shapley import analyze
    from SALib.sample.shapley import sample

    spec, func = _for_salib(problem)
    x = sample(spec, runs // (len(problem.inputs) + 1), seed=seed)
    return np.asarray(analyze(spec, x, func(x))["shapley_normalized"])


def salib_morris(problem, trajectories, seed):
    """Each input's mean absolute elementary effect."""
    from SALib.analyze.morris import analyze
    from SALib.sample.morris import sample

    spec, func = _for_salib(problem)
    x = sample(spec, trajectories, seed=seed)
    return np.asarray(analyze(spec, x, func(x), num_resamples=2, seed=seed)["mu_star"])


def scipy(problem, n):
    from scipy import stats

    dists = list(problem.inputs.marginals.values())
    return stats.sobol_indices(func=lambda x: problem.func(x.T), n=n, dists=dists)


def _marginal(ot, given):
    low, high = given.support()
    if given.dist.name == "lognorm":
        return ot.LogNormal(np.log(given.median()), given.args[0])
    if given.dist.name == "truncnorm":
        return ot.TruncatedNormal(*given.args[2:], low, given.args[2] + 10 * given.args[3])
    if given.dist.name == "triang":
        return ot.Triangular(low, low + given.args[0] * (high - low), high)
    if given.dist.name == "gumbel_r":
        return ot.Gumbel(given.args[1], given.args[0])
    if given.dist.name == "expon":
        return ot.Exponential(1 / given.std(), low)
    if given.dist.name == "norm":
        return ot.Normal(given.mean(), given.std())
    assert given.dist.name == "uniform"
    return ot.Uniform(low, high)


def _distribution(ot, problem):
    return ot.JointDistribution([_marginal(ot, m) for m in problem.inputs.marginals.values()])


def openturns(problem, n):
    """Saltelli's estimator on Sobol' points, with the asymptotic intervals (its fastest)."""
    import openturns as ot

    ot.ResourceMap.SetAsString("SobolIndicesExperiment-SamplingMethod", "QMC")
    x = ot.SobolIndicesExperiment(_distribution(ot, problem), n).generate()
    y = ot.Sample(problem.func(np.asarray(x))[:, None])
    algorithm = ot.SaltelliSensitivityAlgorithm(x, y, n)
    algorithm.setUseAsymptoticDistribution(True)
    return algorithm.getFirstOrderIndicesInterval(), algorithm.getTotalOrderIndicesInterval()


def openturns_expansion(problem, x, y, candidates=400):
    """A sparse expansion by LARS and corrected leave-one-out, on a hyperbolic basis (q = 0.7).

    Each input gets its own polynomials, and a lognormal one Hermite's of its logarithm.
    """
    import openturns as ot

    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
    d = x.shape[1]
    order = ot.HyperbolicAnisotropicEnumerateFunction(d, 0.7)
    families = [
        ot.HermiteFactory()
        if marginal.dist.name == "lognorm"
        else ot.StandardDistributionPolynomialFactory(_marginal(ot, marginal))
        for marginal in problem.inputs.marginals.values()
    ]
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        x,
        y[:, None],
        _distribution(ot, problem),
        ot.FixedStrategy(basis, candidates),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    found = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    return np.array(
        [get(j) for get in (found.getSobolIndex, found.getSobolTotalIndex) for j in range(d)]
    )


def plain_gaussian_process(x, y):
    """A predictor, with a Matérn 5/2 kernel, a length for each input, and a nugget.

    It is fitted to all the rows by L-BFGS, with the jointly robust prior of Gu (2019), Bayesian
    Analysis 14, 857–885.
    """
    (n, d), low, span = x.shape, x.min(axis=0), np.ptp(x, axis=0)
    u, z = (x - low) / span, (y - y.mean()) / y.std()
    c, b = n ** (-1 / d), n ** (-1 / d) * (0.2 + d)

    def kernel(one, other):
        r = 5**0.5 * spatial.distance.cdist(one, other)
        decay = np.exp(-r)
        return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay

    def loss(logs):
        rates, nugget = np.exp(logs[:-1]), np.exp(logs[-1])
        v = u * rates
        k, slope = kernel(v, v)
        factor = linalg.cho_factor(k + nugget * np.eye(n), lower=True)
        inverse = np.tril(linalg.lapack.dpotri(factor[0], lower=True)[0])
        inverse += np.tril(inverse, -1).T
        alpha = inverse @ z
        w = (inverse - np.outer(alpha, alpha) * n / (z @ alpha)) / 2
        m = w * slope
        by_rate = 2 * (np.sum(v * (m @ v), axis=0) - m.sum(axis=0) @ v**2)
        t = c * rates.sum() + nugget
        value = n / 2 * np.log(z @ alpha) + np.log(factor[0].diagonal()).sum()
        prior = (b - 0.2 / t) * np.r_[c * rates, nugget]
        return value + b * t - 0.2 * np.log(t), np.r_[by_rate, w.trace() * nugget] + prior

    start, bounds = np.r_[np.full(d, -np.log(d) / 2), -4], [(-12, 5)] * d + [(-18, 2)]
    logs = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    rates = np.exp(logs[:-1])
    k = kernel(u * rates, u * rates)[0] + np.exp(logs[-1]) * np.eye(n)
    alpha = linalg.solve(k, z, assume_a="pos")
    return lambda new: y.mean() + y.std() * kernel((new - low) / span * rates, u * rates)[0] @ alpha
