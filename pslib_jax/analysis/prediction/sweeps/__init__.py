"""Curves of many subjects in one sweep through time, and their averages over a population."""
