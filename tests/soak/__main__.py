"""Run many random problems on all cores, print each that was not solved rightly, and count the verdicts."""

import argparse
import os
import sys
from collections import Counter
from functools import partial
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from .trial import is_extreme, trial

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=15, help="the time limit of each problem")
    parser.add_argument("--newton", action="store_true", help="only problems for Newton's method")
    parser.add_argument("--masked", action="store_true", help="those, under masks")
    parser.add_argument("--penalised", action="store_true", help="those that are penalised, by both of its paths")
    given, verdicts = parser.parse_args(), Counter()
    with Pool() as pool:
        for each in pool.imap_unordered(
            partial(trial, seconds=given.seconds, newton=given.newton, masked=given.masked, penalised=given.penalised),
            range(given.first, given.first + given.count),
        ):
            verdicts[each.verdict] += 1
            verdicts["wrong"] += each.wrong
            verdicts["handed over"] += each.method.endswith("ADMM")
            verdicts["by the penalised path alone"] += each.method == "penalised"
            verdicts["extreme"] += is_extreme(each.seed)
            verdicts["extreme and unsolved"] += is_extreme(each.seed) and each.verdict == "unsolved"
            if each.wrong or each.verdict == "unsolved":
                print(
                    f"seed {each.seed}, {each.method}, {each.seconds:.1f} s, {each.verdict}: {each.detail}", flush=True
                )
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    unsolved, ordinary = verdicts["unsolved"] - verdicts["extreme and unsolved"], given.count - verdicts["extreme"]
    sys.exit(verdicts["wrong"] > 0 or unsolved > ordinary / 100)
