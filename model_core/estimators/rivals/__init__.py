"""The methods that the paper compares DNetReg with."""
