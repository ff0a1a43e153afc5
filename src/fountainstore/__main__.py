"""`python -m fountainstore` is the command."""

from fountainstore.cli import main

if __name__ == "__main__":
    main()
