"""One tuner for every estimator: `tuner.py` tells how its stages follow each other."""
