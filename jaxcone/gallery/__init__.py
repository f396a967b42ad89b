"""Builders of example problems."""
