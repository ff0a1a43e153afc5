#!/bin/sh
# Run the experiments of "Cyclone Codes": print the tables and redraw docs/plots.
set -eu
plots="$(dirname "$0")/../docs/plots"
mkdir -p "$plots"
robust=width=256,precode=false,distribution=robust

fountainstore simulate -n 100 -n 8192
fountainstore simulate -n 100 --show progress --plot "$plots/progress.png"
fountainstore simulate -n 1000 --show histogram --plot "$plots/histogram.png" \
    "LT=lt:$robust,decoder=single" "Cyclone=cyclone:$robust,decoder=double"
fountainstore simulate -n 100 -n 1000 --trials 200 cyclone lt pair
fountainstore simulate --sweep --trials 20 --plot "$plots/sweep.png"
