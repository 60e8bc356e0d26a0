"""The estimators, with scikit-learn's conventions."""
