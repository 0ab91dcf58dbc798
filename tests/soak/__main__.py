"""The soak's steps, in the order in which `make soak` runs them."""

import argparse
import sys
import warnings
from pathlib import Path

import hosts

import hpcfield
from soak import finished, night
from soak.measuring import Scorecard
from soak.twin import run_twin

parser = argparse.ArgumentParser("soak", description=__doc__)
parser.add_argument("step", choices=["twin", "night", "finished"])
parser.add_argument("folder", type=Path)
parser.add_argument("--subjects", type=int, default=1000, help="besides the two that must fail")
parser.add_argument("--faults", type=int, default=200)
parser.add_argument("--seed", type=int, default=1)
given = parser.parse_args()
folder = given.folder.resolve()
card = Scorecard()
warnings.simplefilter("ignore", hpcfield.ResultWarning)

if given.step == "twin":
    took = run_twin(folder, given.subjects)
    card.tell("the twin's time on one worker", f"{took['seconds'] / 60:.1f} minutes")
elif given.step == "night":
    if not hosts.is_test_cluster():
        sys.exit("This step runs on the cluster that slurm/three_hosts.sh starts.")
    night.run_night(folder, given.subjects, given.faults, given.seed, card)
    night.judge_night(folder, given.subjects, card)
    night.add_one_subject(folder, given.subjects, card)
else:
    finished.judge_commands(folder, card)
    finished.judge_plan(folder, given.subjects, card)
    finished.judge_report(folder, given.subjects, card)
sys.exit(f"Missed: {'; '.join(card.misses)}." if card.misses else 0)
