"""Menus, barycentres, anomalies, regret bounds and kernel regression, each beside its decision-blind twin."""
