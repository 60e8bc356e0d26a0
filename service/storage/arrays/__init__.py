"""The store of uploads, datasets and bulky results."""
