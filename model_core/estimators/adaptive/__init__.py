"""DNetReg's low-rank baseline and sparse slopes, with a dense remainder that the data weigh against them."""
