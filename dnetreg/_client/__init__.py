"""The client of a running server. It imports httpx, NumPy and pandas only when a call needs them."""
