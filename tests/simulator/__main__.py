import sys

from simulator.recovery import recover
from simulator.run import simulate
from simulator.scenarios import SCENARIOS

scenario, seed, *guard = sys.argv[1:]
trace = []
try:
    if scenario == "recovery":
        recover(int(seed), trace)
    else:
        simulate(SCENARIOS[scenario], int(seed), *guard, trace=trace)
finally:
    print(*trace, sep="\n")
