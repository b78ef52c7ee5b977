"""Graphs, and the ways to build them from data."""
