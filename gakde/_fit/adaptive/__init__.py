"""Gives each kernel its own weight and covariance, under the likelihood."""
