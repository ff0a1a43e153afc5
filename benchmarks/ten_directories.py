"""The memory of each command on ten times the nightly workload, and the size of the chunk table.

python benchmarks/ten_directories.py [--copies 10] [--directory DIR]
"""

import shutil

from nights import DATA_SHARE, size_of
from timing import arguments_and_scratch, command, heading, resident_mib
from workload import Workload


def main():
    with arguments_and_scratch(__doc__, copies=10) as (options, scratch):
        tree, store = scratch / "home", scratch / "store"
        workloads = [Workload(tree / str(seed), seed) for seed in range(options.copies)]
        targets = [scratch / str(number) for number in range(6)]
        command("fountainstore", "-s", store, "init", *targets)

        def report(work, *arguments):
            print(f"| {work} | {resident_mib('-s', store, *arguments):.0f} MiB |", flush=True)

        def night(work):
            for workload in workloads:
                workload.live_a_day()
            report(work, "sync", tree, "home", "--delete")

        heading(f"{size_of(tree):,.0f} MiB", "peak resident")
        report("the first night", "sync", tree, "home")
        stored = sum(size_of(target, "*.shard") for target in targets) * DATA_SHARE
        table, size = size_of(store / "cache", "*.chunks"), size_of(tree)
        night("a later night")
        shutil.rmtree(store)
        command("fountainstore", "-s", store, "attach", *targets)
        night("a night after `attach`")
        report("`get -r`", "get", "-r", "home", scratch / "out")
        shutil.rmtree(scratch / "out")
        report("`cp -r`", "cp", "-r", "home", "copy")
        report("`status`", "status")
        report("`scrub`", "scrub")
        shutil.rmtree(targets[0])
        report("`target replace`", "target", "replace", targets[0], scratch / "new")
        report("`purge -r`", "purge", "-r", "home", "--yes")
        report("`gc --forget`", "gc", "--forget")
        print(
            f"\nAfter the first night the chunk table took {table:.2f} MiB, for {stored:,.0f} MiB"
        )
        print(f"in packs. That is {table / size * 1e6:,.0f} MB for a terabyte of such files.")


if __name__ == "__main__":
    main()
