"""The public estimators, and scikit-learn's protocol."""
