"""What the estimators of `subsetreg.sklearn` do, apart from following scikit-learn's interface."""
