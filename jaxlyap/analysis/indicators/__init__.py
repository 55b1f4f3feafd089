"""Chaos indicators, their verdicts, and chaos maps."""
