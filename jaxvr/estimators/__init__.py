"""The public estimators that tune themselves, each in the file of its name."""
