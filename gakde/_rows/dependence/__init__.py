"""Dependence between rows: copies, series, panels and groups, and the folds that allow for it."""
