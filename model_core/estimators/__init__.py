"""The five methods, and in `scikit` the public estimators that are made of them."""
