"""The networks: their layout, how series become them, and the one pass over them."""
