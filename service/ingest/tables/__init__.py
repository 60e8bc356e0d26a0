"""Tables as people save them: covariates, nodes and events. Pure Python, so the API can use them."""
