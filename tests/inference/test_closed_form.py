import numpy as np
import pytest
from helpers import combined, hospitals, study
from numpy.linalg import inv
from numpy.testing import assert_allclose

from bfi_flower import DataError, combine, combine_arrays, fit_site, simulate


def random_sites(rng, count, d):
    def positive():
        root = rng.normal(size=(d, d + 2))
        return root @ root.T

    Lambdas = [positive() / 10 for _ in range(count)]
    return list(rng.normal(size=(count, d))), [positive() + each for each in Lambdas], Lambdas


@pytest.mark.parametrize("seed", range(40))
def test_any_mix_of_terms_equals_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    count, d = rng.integers(2, 9), rng.integers(1, 6)
    thetas, As, Lambdas = random_sites(rng, count, d)
    terms, by = [f"t{j}" for j in range(d)], rng.choice(["", "site", "size", "region"], d)
    sites = {
        f"s{k}": {"size": rng.choice(["big", "small"]), "region": f"r{k % 3}"} for k in range(count)
    }
    prior = (random_sites(rng, 1, d)[2][0]) * (by[:, None] == by)
    varying = {term: str(each) for term, each in zip(terms, by, strict=True) if each}
    result = combine_arrays(
        thetas,
        As,
        Lambdas,
        combined_precision=prior,
        terms=terms,
        sites=sites,
        heterogeneity=varying,
    )

    names = list(result.params.index)
    A, b, Lambda = np.zeros((len(names),) * 2), np.zeros(len(names)), np.zeros((len(names),) * 2)
    for k, (site, labels) in enumerate(sites.items()):
        owners = {"site": site, **labels}
        at = [names.index(f"{t}@{owners[varying[t]]}" if t in varying else t) for t in terms]
        A[np.ix_(at, at)] += As[k] - Lambdas[k]
        b[at] += As[k] @ thetas[k]
        Lambda[np.ix_(at, at)] = prior
    assert_allclose(result.params, inv(A + Lambda) @ b, atol=1e-9)
    assert_allclose(result.cov_params(), inv(A + Lambda), atol=1e-9)
    assert_allclose(result.bse**2, np.diag(inv(A + Lambda)), atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_papers_explicit_formulas(seed):
    """Appendix II.A, II.B and II.C, with the first term as the intercept b and the rest as a."""
    rng, lam, L = np.random.default_rng(seed), 0.3, range(5)
    t, A, _ = random_sites(rng, 5, 4)
    local = rng.uniform(0.01, 0.1, 5)
    sites = {f"s{k}": {"z": "uv"[k % 2]} for k in L}

    def ours(**varying):
        options = {"combined_precision": lam, "sites": sites, "heterogeneity": varying}
        return combine_arrays(t, A, local, **options).params.to_numpy()

    A_bfi = sum(A) + (lam - local.sum()) * np.eye(4)
    assert_allclose(ours(), inv(A_bfi) @ sum(A[k] @ t[k] for k in L))

    A_a, A_ab, A_b = [x[1:, 1:] for x in A], [x[1:, 0] for x in A], [x[0, 0] for x in A]
    t_a, t_b = [x[1:] for x in t], [x[0] for x in t]
    B = [A_b[k] + lam - local[k] for k in L]
    lost = [np.outer(A_ab[k], A_ab[k]) / B[k] for k in L]
    right = sum((A_a[k] - lost[k]) @ t_a[k] + A_ab[k] * (1 - A_b[k] / B[k]) * t_b[k] for k in L)
    a = inv(A_bfi[1:, 1:] - sum(lost)) @ right
    b = [(A_b[k] * t_b[k] + A_ab[k] @ (t_a[k] - a)) / B[k] for k in L]
    assert_allclose(ours(theta1="site"), [*b, *a])

    clusters = [(0, 2, 4), (1, 3)]
    B = [lam + sum(A_b[k] - local[k] for k in c) for c in clusters]
    C = [sum(A_ab[k] for k in c) for c in clusters]
    S = [sum(A_b[k] * t_b[k] + A_ab[k] @ t_a[k] for k in c) for c in clusters]
    right = sum(A_a[k] @ t_a[k] + A_ab[k] * t_b[k] for k in L) - sum(
        C[c] * S[c] / B[c] for c in (0, 1)
    )
    a = inv(A_bfi[1:, 1:] - sum(np.outer(C[c], C[c]) / B[c] for c in (0, 1))) @ right
    assert_allclose(ours(theta1="z"), [*((S[c] - C[c] @ a) / B[c] for c in (0, 1)), *a])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("method", ["bfi", "refined"])
def test_the_order_of_sites_changes_nothing(family, method):
    sites, model = hospitals(family, 4), study(family, method=method, heterogeneity={"z": "site"})
    forward, backward = simulate(model, sites), simulate(model, dict(reversed(sites.items())))
    assert forward.table().equals(backward.table())
    assert_allclose(combined(model, sites).table(), forward.table(), atol=1e-9)


def test_fits_that_do_not_belong_together_are_refused():
    rows = hospitals()["s0"]
    fit = fit_site(study(), rows, "a")
    with pytest.raises(DataError, match="Two fits are from site 'a'"):
        combine(study(), [fit, fit])
    with pytest.raises(DataError, match="another formula"):
        combine(study(columns={"g": {"levels": list("abc")}, "x": {"center": 1}}), [fit])
    for A in ([[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, np.nan]], np.eye(3)):
        with pytest.raises(DataError, match="site '1'"):
            combine_arrays([[0, 0]], [A], [0.1])
