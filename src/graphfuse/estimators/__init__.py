"""scikit-learn estimators on top of the solver."""
