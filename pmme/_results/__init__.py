"""Fits, and their intervals, tables, plots and files."""
