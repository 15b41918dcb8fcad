"""The waist of the package: the one value that execution, storage and results read."""
