import sys

from fuzzing.run import fuzz

name, format, *numbers = sys.argv[1:]
sys.exit(fuzz(name, format, *map(int, numbers)))
