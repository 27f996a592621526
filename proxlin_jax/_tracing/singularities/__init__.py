"""Derivatives of models that are smooth although the chain rule meets `0 * inf`."""
