"""Fuzzers for all that fountainstore parses. For a long run, from `tests/`:

    python -m fuzzing NAME FORMAT SECONDS [FIRST_SEED]

FORMAT is `plain` or `encrypted`. The NAME `old-records` forges what release 0.1 stores.
NUMBA_BOUNDSCHECK=1, with an empty NUMBA_CACHE_DIR, also checks the solver's indexes.
"""
