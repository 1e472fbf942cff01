"""A default fit of millions of rows (p = 8, k = 5), beside scikit-learn with three starts."""

import json
import sys

import numpy as np
from common import five_gaussians, in_fresh_process, peak_gigabytes, timed

import cpmbc_jax as cp


def ours(n: int) -> dict[str, float]:
    X = five_gaussians(n)
    first, fit = timed(lambda: cp.fit(X, 5))
    found = {"first": first, "peak": peak_gigabytes(), "value": fit.log_likelihood}
    if n > 1_000_000:
        return found
    found["warm"], _ = timed(lambda: cp.fit(X, 5))
    import jax
    from scipy import special, stats

    parts = zip(fit.weights, fit.means, fit.covariances)
    terms = [np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in parts]
    with jax.enable_x64(True):
        both = [fit.log_density(X), np.asarray(cp.log_density(fit.mixture, X))]
    return found | {"error": float(np.abs(both - special.logsumexp(terms, 0)).max())}


def main() -> None:
    if "--child" in sys.argv:
        print(json.dumps(ours(int(sys.argv[-1]))))
        return
    for n in (1_000_000, 10_000_000):
        found = in_fresh_process(__file__, n)
        print(
            f"n = {n:,}: {found['first']:.1f} s with compilation, {found['peak']:.2f} GB, "
            f"log-likelihood {found['value']:.3f}",
            flush=True,
        )
        if "warm" in found:
            print(
                f"  warm {found['warm']:.1f} s; log-densities within {found['error']:.0e} of SciPy"
            )
    from sklearn.mixture import GaussianMixture

    X = five_gaussians(1_000_000)
    seconds, peer = timed(lambda: GaussianMixture(5, n_init=3, tol=1e-6, random_state=0).fit(X))
    print(
        f"scikit-learn, n = 1,000,000: {seconds:.1f} s, log-likelihood {peer.score(X) * len(X):.3f}"
    )


if __name__ == "__main__":
    main()
