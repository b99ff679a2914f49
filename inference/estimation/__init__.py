"""Frequentist estimates, their standard errors, and checks on both."""
