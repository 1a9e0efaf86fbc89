"""Run many random problems on all cores, print each that was not solved rightly, and count the verdicts."""

import argparse
import os
import sys
from collections import Counter
from functools import partial
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from .models import trial as models
from .trial import is_extreme, trial
from .two_stage import trial as two_stage

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=15, help="the time limit of each problem")
    parser.add_argument("--newton", action="store_true", help="only problems for Newton's method")
    parser.add_argument("--masked", action="store_true", help="those, under masks")
    parser.add_argument("--penalised", action="store_true", help="those that are penalised, by both of its paths")
    parser.add_argument("--constrained", action="store_true", help="risk constraints, for Newton's method")
    parser.add_argument("--models", action="store_true", help="decision models in CVXPY")
    parser.add_argument("--method", choices=["newton", "reformulation", "benders"], help="in place of the default")
    parser.add_argument("--two-stage", action="store_true", help="problems with recourse or long sums of maxima")
    parser.add_argument("--jobs", type=int, help="how many cores")
    given, verdicts = parser.parse_args(), Counter()
    if given.models:
        run = partial(models.trial, method=given.method)
    elif given.two_stage:
        run = two_stage.trial
    else:
        kinds = {kind: getattr(given, kind) for kind in ("newton", "masked", "penalised", "constrained")}
        run = partial(trial, **kinds)
    with Pool(given.jobs) as pool:
        for each in pool.imap_unordered(
            partial(run, seconds=given.seconds), range(given.first, given.first + given.count)
        ):
            extreme = is_extreme(each.seed) and not (given.models or given.two_stage)
            verdicts[each.verdict] += 1
            verdicts["wrong"] += each.wrong
            verdicts["handed over"] += each.method.endswith("ADMM")
            verdicts["by the penalised path alone"] += each.method == "penalised"
            verdicts["extreme"] += extreme
            verdicts["extreme and unsolved"] += extreme and each.verdict == "unsolved"
            if each.wrong or each.verdict in ("unsolved", "no reference"):
                print(
                    f"seed {each.seed}, {each.method}, {each.seconds:.1f} s, {each.verdict}: {each.detail}", flush=True
                )
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common() if count or verdict == "wrong"))
    unsolved, ordinary = verdicts["unsolved"] - verdicts["extreme and unsolved"], given.count - verdicts["extreme"]
    sys.exit(verdicts["wrong"] > 0 or unsolved > ordinary / 100)
