import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import subsetreg as sr
from subsetreg.sklearn import BestSubsetClassifier, BestSubsetRegressor, BestSubsetSelector

SWISS = sr.datasets.load("swiss")
X, Y = SWISS.iloc[:, 1:], SWISS["Fertility"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [BestSubsetRegressor, BestSubsetClassifier, BestSubsetSelector])
def test_scikit_learns_checks_pass(kind):
    outcomes = check_estimator(kind(), on_fail=None)
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []


def test_a_pipeline_keeps_names_and_agrees_with_lmselect():
    pipeline = make_pipeline(StandardScaler(), BestSubsetSelector(), LinearRegression())
    pipeline.set_output(transform="pandas").fit(X, Y)
    expected = sr.lmSelect(X, Y)
    assert pipeline[:-1].get_feature_names_out().tolist() == expected.variable_names()[1:]
    np.testing.assert_allclose(pipeline.predict(X), expected.fitted())


def test_a_grid_search_chooses_a_size():
    search = GridSearchCV(BestSubsetRegressor(), {"size": [0, 1, 3]}, cv=3).fit(X, Y)
    assert search.best_estimator_.support_.sum() == search.best_params_["size"]
