"""Fuzzers for all that fountainstore parses. For a long run, from `tests/`:

    python -m fuzzing NAME FORMAT SECONDS [FIRST_SEED]

NUMBA_BOUNDSCHECK=1, with an empty NUMBA_CACHE_DIR, also checks the solver's indexes.
"""
