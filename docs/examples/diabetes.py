"""Which inputs drive a pipeline fitted to the diabetes data that scikit-learn ships?

The data are from Efron, Hastie, Johnstone and Tibshirani (2004), "Least angle regression".
"""

import warnings

import pandas as pd
from scipy import stats
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import pickfreeze as pf

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
pipeline = make_pipeline(SplineTransformer(n_knots=3), Ridge()).fit(X, y)

# Sobol' indices of the columns as they stand. This treats the inputs as independent, which they are
# not: it describes the fitted function, also at combinations that no patient has.
print("Treating the inputs as independent:")
with warnings.catch_warnings(action="ignore", category=pf.PickFreezeWarning):  # it is printed too
    print(pf.SobolIndices(n_samples=512, random_state=0).fit(pf.Inputs(X), pipeline).result_)

# The data's own marginals, joined by the correlation of their normal scores. Shapley effects share
# the predictions' variance among correlated inputs. The given-data indices need no model: each says
# what one input alone tells of the observed outcome, also by standing in for the others.
scores = pd.DataFrame(stats.norm.ppf(X.rank() / (len(X) + 1)), columns=X.columns)
inputs = pf.Inputs(X, correlation=scores.corr())
shapley = (
    pf.ShapleyEffects(n_samples=1024, control=None, random_state=0).fit(inputs, pipeline).result_
)
given = pf.GivenDataSobol().fit(X, y).result_
tables = {
    "Shapley, of the predictions": shapley.shapley,
    "first order, of the data": given.first_order,
}
print("\nWith the data's correlation:")
print(pd.concat(tables, axis=1).drop(columns="std_error", level=1).round(3).to_string())
