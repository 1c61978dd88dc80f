"""How much will a measurement tell, before it is made?

A batch of 1,000 parts has an unknown share of faulty ones, and each faulty part costs 40. Y is the
number of faults that testing n parts would find. Var E[cost | Y] is how much the test is expected
to lower the variance of the cost.

That share of variance is not what the test is worth. It is worth something only if it can change a
choice, such as whether to send the batch back. For that value in money, see `ValueOfInformation`
in docs/decisions.md.
"""

import pandas as pd

import pickfreeze as pf


def planned_test(n, a=2, b=18):
    """The share of faults is Beta(a, b) before the test, and a Beta again after it."""
    return pf.Model(
        sample_y=lambda size, rng: rng.binomial(n, rng.beta(a, b, size)),
        sample_x_given_y=lambda faults, rng: rng.beta(a + faults, b + n - faults),
        f=lambda share: 1000 * 40 * share,
    )


rows = {}
for n in (5, 20, 80, 320):
    table = pf.NestedVariance(budget=200_000, random_state=0).fit(planned_test(n)).result_.summary()
    rows[n] = {
        **table.loc["explained_share", ["estimate", "ci_low", "ci_high"]],
        "exact": n / (n + 20),
        "std left": table.loc["residual_variance", "estimate"] ** 0.5,
    }
print("The share of the cost's variance that a test is expected to remove:")
print(pd.DataFrame(rows).T.rename_axis("parts tested").round(3))
