"""Strategies that implement the method of a published study, one package each."""
