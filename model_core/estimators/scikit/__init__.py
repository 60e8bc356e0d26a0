"""The methods as the library offers them: scikit-learn estimators that take tables.

Jobs and the command use the methods themselves, and so are spared the second that scikit-learn takes to load.
"""
