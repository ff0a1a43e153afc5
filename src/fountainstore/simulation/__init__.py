"""The experiments of "Cyclone Codes", run on the product's own decoders, without data."""

from fountainstore.simulation.trials import Result, paper_codes, parse_code, simulate

__all__ = ["Result", "paper_codes", "parse_code", "simulate"]
