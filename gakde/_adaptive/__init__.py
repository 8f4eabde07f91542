"""Gives each kernel its own weight and covariance, under the likelihood."""

import os


def K(name, default):
    return type(default)(os.environ.get("K_" + name, default))
