"""Tests of more than one edge: nodes, communities, clusters and the whole network."""
